"""An estimate of the change in the input density that would cancel a residual.

A residual r calls for the step x = r + χ v x, where v is the pair interaction and χ the response.
Following Herbst and Levitt, J. Phys.: Condens. Matter 33, 085503 (2021), χ is modelled by the
local density of states, so metal screens and vacuum does not. Only waves longer than the Fermi
wavelength are screened much, so the equation is solved on a coarse grid, in one task.
"""

import math
from dataclasses import dataclass
from functools import partial

import ducc0
import numpy as np

from stdask.arrays import Array
from stdask.parallel.coarse import blur, coarsened, low_pass, refined
from stdask.parallel.field import Components, Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.spectral import Spectrum
from stdask.system.fermi_gas import FermiGas
from stdask.terms.hartree import Hartree

# In Fermi wave numbers: beyond this, exchange cancels what is left of the Coulomb repulsion.
_CUTOFF = 1.9
# The time nodes leave this share of the metal's states in vacuum, where they would screen.
_STATES_NOISE = 0.03
_RELATIVE_ERROR = 0.01
_MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class Screening:
    """The LDOS preconditioner, (1 − χ v)⁻¹. The spin density passes unscreened."""

    spectrum: Spectrum
    interaction: Field
    """The multiplier on the coarse grid, worth keeping on the workers."""
    fixed_particles: bool
    least_states: float
    threads: int

    @classmethod
    def of(
        cls, hartree: Hartree, wave_number: float, fixed_particles: bool, threads: int
    ) -> "Screening":
        grid, cutoff = hartree.spectrum.grid, _CUTOFF * wave_number
        shape = tuple(
            min(points, ducc0.fft.good_size(math.ceil(points * step * cutoff / math.pi) + 1, True))
            for points, step in zip(grid.shape, grid.spacing, strict=True)
        )
        coarse = Hartree.on(grid.with_shape(shape), Layout.whole(shape), hartree.pair)
        interaction = coarse.multiplier.map(_roll_off, coarse.spectrum, cutoff)
        [states] = FermiGas(grid.dimension).states(np.array([wave_number**2 / 2]))
        return cls(coarse.spectrum, interaction, fixed_particles, _STATES_NOISE * states, threads)

    def __call__(self, components: Components, ldos: Field) -> Components:
        residual, *spin = components
        shape = self.spectrum.grid.shape
        induced = Lazy(
            _screening_charge,
            coarsened(residual, shape, low_pass),
            Lazy(_above, coarsened(ldos, shape, blur), self.least_states),
            self.interaction.blocks[0],
            self.spectrum,
            self.fixed_particles,
            self.threads,
        )
        return residual.map(np.add, refined(induced, shape, residual.layout)), *spin


def _roll_off(multiplier: Array, spectrum: Spectrum, cutoff: float) -> Array:
    q_squared = spectrum.wave_numbers_squared(spectrum.layout.regions[0])
    return np.maximum(multiplier, 0) * np.maximum(1 - q_squared / cutoff**2, 0)


def _above(states: Array, least: float) -> Array:
    return np.clip(2 * (states - least), 0, np.abs(states))


def _screening_charge(
    residual: Array,
    states: Array,
    interaction: Array,
    spectrum: Spectrum,
    fixed_particles: bool,
    threads: int,
) -> Array:
    """χ v x. With χ = −S S it is −S y, where (1 + S v S) y = S v r: a positive system."""
    root = np.sqrt(states)
    if not root.any():
        return np.zeros(residual.shape, np.float32)
    direction = root / np.linalg.norm(root)
    convolve = partial(spectrum.convolve_array, threads=threads)

    def conserving(y: Array) -> Array:
        return y - direction * np.vdot(direction, y) if fixed_particles else y

    def respond(charge: Array) -> Array:
        return conserving(root * convolve(charge, interaction))

    # Within the metal, the inverse is nearly that of a uniform gas.
    typical = float(np.vdot(root**2, direction**2))
    metal, kerker = np.minimum(root / math.sqrt(typical), 1), 1 / (1 + typical * interaction)
    vacuum = 1 - metal**2
    if spectrum.grid.periodic and not interaction.flat[0]:
        kerker.flat[0] = kerker.min()

    def approximate_inverse(y: Array) -> Array:
        return conserving(vacuum * y + metal * convolve(metal * y, kerker))

    # Conjugate gradients, stopped by what the remainder would leave of the density's residual.
    y, search, previous = np.zeros_like(root), np.zeros_like(root), math.inf
    remainder = respond(residual)
    for _ in range(_MAX_STEPS):
        if np.linalg.norm(root * remainder) <= _RELATIVE_ERROR * np.linalg.norm(residual):
            break
        estimate = approximate_inverse(remainder)
        size = float(np.vdot(remainder, estimate))
        search, previous = estimate + size / previous * search, size
        image = search + respond(root * search)
        length = size / np.vdot(search, image)
        y += length * search
        remainder -= length * image
    return (-root * y).astype(np.float32)
