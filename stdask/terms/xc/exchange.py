"""The exchange term of eq. (48), for any pair interaction in any dimension."""

import math
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import dot
from stdask.parallel.lazy import Lazy, total
from stdask.system.balls import gas_density
from stdask.system.grid import Grid
from stdask.system.pairs import Pair
from stdask.system.tables import cubic_lookup
from stdask.terms import Derivatives, Term, dilation_stress
from stdask.terms.parts import Density, Potential
from stdask.terms.spin import sum_and_difference

_STEP = 0.01  # the tables' step in ln n
# The tables run from this share of the floor to this multiple of the densest gas on the grid.
_BELOW_FLOOR, _ABOVE_RESOLVED = 1e-8, 1e6


@dataclass(frozen=True, eq=False)
class Exchange(Term):
    """The local exchange energy, from tables. With spin, E[n↑, n↓] = (E[2n↑] + E[2n↓])/2.

    Like `Semilocal`, it sees the density n³/(n² + floor²) for n > 0, and zero below.
    """

    grid: Grid
    floor: float
    energies: Array
    """The exchange energy per particle, tabulated in ln n like `potentials`."""
    potentials: Array
    name: str = "xc"

    @classmethod
    def on(cls, grid: Grid, pair: Pair, floor: float) -> "Exchange":
        dimension = grid.dimension
        highest = _ABOVE_RESOLVED * gas_density(dimension, math.pi / grid.spacing.min())
        densities = np.exp(np.arange(math.log(_BELOW_FLOOR * floor), math.log(highest), _STEP))
        wave_numbers = (densities / gas_density(dimension)) ** (1 / dimension)
        return cls(grid, floor, *pair.exchange(wave_numbers))

    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        doubled = sum_and_difference(density.named())
        spins = [spin.map(_exchange, self, 1 / density.spins) for spin in doubled]
        potential = Potential.of_spins(tuple(spin[1] for spin in spins))
        return total([spin[0].total() for spin in spins]), potential

    def derivatives(self, density: Density) -> Derivatives:
        energy, potential = self(density)
        return Derivatives(potential, stress=dilation_stress(energy, potential, density, self.grid))


def _exchange(density: Array, term: Exchange, share: float) -> tuple[float, Array]:
    positive = np.maximum(density, 0, dtype=float)
    kept = positive**2 / (positive**2 + term.floor**2)
    seen = kept * positive
    position = np.log(np.maximum(seen / (_BELOW_FLOOR * term.floor), 1)) / _STEP
    energy = dot(seen, cubic_lookup(term.energies, position)) * share * term.grid.point_volume
    return energy, cubic_lookup(term.potentials, position) * kept * (3 - 2 * kept)
