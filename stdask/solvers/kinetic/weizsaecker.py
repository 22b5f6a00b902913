"""Von Weizsäcker's T = −½ ∫ φ∇²φ, and what the functionals that add a Pauli energy to it share."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Field, integral
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.parallel.spectral import periodic_spectrum
from stdask.solvers.kinetic_functional import KineticFunctional
from stdask.system.grid import Grid
from stdask.terms.kernel_stress import kernel_stress
from stdask.terms.xc.cube_root import cube_roots

THOMAS_FERMI = 0.3 * (3 * math.pi**2) ** (2 / 3)
"""C in the uniform gas's energy per volume, C n^(5/3)."""
# Added to the density, so that its cube root and products with that fit in single precision.
_LEAST = 1e-30


class WeizsaeckerAndPauli(KineticFunctional):
    """T = T_W + T_P. φ is taken as periodic even in an open box, at whose faces it vanishes."""

    coarseness: float
    """The default grid spacing, as a multiple of the Suzuki–Trotter one for the same ions."""
    seconds_per_point: float
    bytes_per_point: float
    """An iteration's time and memory per grid point, without the terms and the history."""
    is_for_bulk = False

    def __init__(self, grid: Grid, layout: Layout, particles: float, dtype: np.dtype) -> None:
        self.grid, self.particles, self.dtype = grid, particles, dtype
        self.spectrum = periodic_spectrum(grid, layout)
        self.half_squares = self.spectrum.multiplier(np.divide, 2, dtype=dtype)

    @abstractmethod
    def pauli(self, root: Field) -> tuple[Lazy, Field]:
        """The Pauli energy T_P, and ½ δT_P/δφ."""

    @abstractmethod
    def pauli_stress(self, root: Field) -> list[Lazy]: ...

    @abstractmethod
    def pauli_density(self, root: Field) -> Field: ...

    def __call__(self, root: Field) -> tuple[Lazy, Field]:
        applied, (energy, slope) = self.spectrum.convolve(root, self.half_squares), self.pauli(root)
        weizsaecker = integral([root], [applied], self.grid.point_volume)
        return total([weizsaecker, energy]), applied.map(np.add, slope)

    def stress(self, root: Field) -> list[Lazy]:
        waves = self.spectrum.transform(root)
        return [kernel_stress(waves, waves, self.spectrum, 0.5, 1.0), *self.pauli_stress(root)]

    def energy_density(self, root: Field) -> Field:
        weizsaecker = self.spectrum.convolve(root, self.half_squares).map(np.multiply, root)
        return weizsaecker.map(np.add, self.pauli_density(root))

    @property
    def constants(self) -> Sequence[Field]:
        return [self.half_squares]


def two_thirds(root: Array) -> Array:
    """|φ|^(2/3), for φ = √n: the one fractional power that the Pauli energies need."""
    density = np.square(root)
    density += _LEAST
    return cube_roots(density)
