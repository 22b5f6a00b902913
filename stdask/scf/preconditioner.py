"""An estimate of the change in the input density that would cancel a residual.

A residual r calls for the step x = r + χ v x, where v is the pair interaction and χ the response.
Following Herbst and Levitt, J. Phys.: Condens. Matter 33, 085503 (2021), χ is modelled by the
local density of states, so metal screens and vacuum does not. Only waves longer than the Fermi
wavelength are screened much, so the equation is solved on a coarse grid, with chunks of its own.
"""

import math
from dataclasses import dataclass

import ducc0
import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.coarse import blur, coarse_layout, coarsened, low_pass, refined
from stdask.parallel.executor import Runner, WithinTask
from stdask.parallel.field import Components, Field, Own
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import Spectrum
from stdask.scf.screening import screening_charge
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid
from stdask.terms.hartree import Hartree

# In Fermi wave numbers: beyond this, exchange cancels what is left of the Coulomb repulsion.
_CUTOFF = 1.9
# The time nodes leave this share of the metal's states in vacuum, where they would screen.
_STATES_NOISE = 0.03


def coarse_spectrum(grid: Grid, layout: Layout, wave_number: float, least_points: int) -> Spectrum:
    """Of the coarse grid, whose chunks have about `least_points` at least."""
    cutoff = _CUTOFF * wave_number
    shape = tuple(
        min(points, ducc0.fft.good_size(math.ceil(points * step * cutoff / math.pi) + 1, True))
        for points, step in zip(grid.shape, grid.spacing, strict=True)
    )
    if not grid.periodic:
        least_points = max(1, least_points >> grid.dimension)  # its transforms are twice as long
    return Spectrum(grid.with_shape(shape), coarse_layout(layout, shape, least_points))


@dataclass(frozen=True, eq=False)
class Screening:
    """The LDOS preconditioner, (1 − χ v)⁻¹. The spin density passes unscreened."""

    spectrum: Spectrum
    interaction: Field
    """The multiplier on the coarse grid, worth keeping on the workers."""
    fixed_particles: bool
    least_states: float
    runner: Runner

    @classmethod
    def of(
        cls, hartree: Hartree, wave_number: float, fixed_particles: bool, runner: Runner
    ) -> "Screening":
        grid, layout = hartree.spectrum.grid, hartree.spectrum.field_layout
        spectrum = coarse_spectrum(grid, layout, wave_number, runner.least_loop_points)
        coarse = Hartree.on(spectrum.grid, spectrum.field_layout, hartree.pair)
        interaction = coarse.multiplier.map(_roll_off, Own.REGION, spectrum, _CUTOFF * wave_number)
        [states] = FermiGas(grid.dimension).states(np.array([wave_number**2 / 2]))
        return cls(spectrum, interaction, fixed_particles, _STATES_NOISE * states, runner)

    def __call__(self, components: Components, ldos: Field) -> Components:
        (residual, *spin), layout = components, self.spectrum.field_layout
        charge = coarsened(residual, layout, low_pass)
        states = coarsened(ldos, layout, blur).map(_above, self.least_states)
        problem = (charge, states, self.interaction, self.spectrum, self.fixed_particles)
        if len(layout) == 1:
            induced = Field(layout, _in_one_task, *problem, Own.THREADS)
        else:
            induced = self.runner.loop(screening_charge, *problem, keep=[residual, charge, states])
        return residual.map(np.add, refined(induced, residual.layout)), *spin


def _roll_off(multiplier: Array, region: Region, spectrum: Spectrum, cutoff: float) -> Array:
    q_squared = spectrum.wave_numbers_squared(region)
    return np.maximum(multiplier, 0) * np.maximum(1 - q_squared / cutoff**2, 0)


def _above(states: Array, least: float) -> Array:
    return np.clip(2 * (states - least), 0, np.abs(states))


def _in_one_task(
    charge: Array, states: Array, interaction: Array, spectrum: Spectrum, fixed: bool, threads: int
) -> Array:
    def whole(array: Array) -> Field:
        return Field.from_array(array, Layout.whole(array.shape))

    task = WithinTask(threads)
    induced = screening_charge(
        task, whole(charge), whole(states), whole(interaction), spectrum, fixed
    )
    return task.run(induced.gathered())[0]
