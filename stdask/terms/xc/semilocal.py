"""Exchange and correlation of electrons: E = ∫ e(n, ∇n), for an LDA or a GGA."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy
from stdask.system.grid import Grid
from stdask.terms import Derivatives, Term, dilation_stress
from stdask.terms.parts import Density, Potential
from stdask.terms.xc import floors
from stdask.terms.xc.floors import Spin
from stdask.terms.xc.functional import Functional
from stdask.terms.xc.gradient import gradient, minus_divergence

# The floor of floors.py for systems of ions, in bohr⁻³. workflows/validation/density_floor.py
# measures how energies depend on it.
DENSITY_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Semilocal(Term):
    """An LDA or GGA term. Its V = ∂e/∂n − ∇·(∂e/∂∇n) is the exact derivative of the grid's sum."""

    grid: Grid
    functional: Functional
    floor: float = DENSITY_FLOOR
    name: str = "xc"

    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        energy, potential, _ = self._evaluate(density)
        return energy, potential

    def derivatives(self, density: Density) -> Derivatives:
        energy, potential, of_gradients = self._evaluate(density)
        stress = dilation_stress(energy, potential, density, self.grid) + of_gradients
        return Derivatives(potential, stress=stress)

    def _evaluate(self, density: Density) -> tuple[Lazy, Potential, list[Lazy]]:
        """The energy, the potential, and the stress that a GGA has from each spin's gradient."""
        spins = list(density.by_spin())
        gradients = list(map(gradient, spins)) if self.functional.needs_gradient else []
        parts = Field(density.layout, pointwise, spins, gradients, self)
        potentials, stress = [parts[1 + spin] for spin in range(len(spins))], []
        for spin, slopes in enumerate(gradients):
            fluxes = parts[1 + len(spins) + spin]
            potentials[spin] = minus_divergence(fluxes, potentials[spin])
            stress.append(slopes.map(gradient_stress, fluxes, self.grid).total())
        return parts[0].total(), Potential.of_spins(tuple(potentials)), stress


def pointwise(
    densities: list[Array], gradients: list[Array], term: Semilocal, dtype: DTypeLike = float
) -> tuple[Any, ...]:
    """One block's energy, then ∂e/∂n for each spin, then a GGA's ∂e/∂∇n for each spin.

    The densities are read in `dtype`, and a GGA's results are in it too.
    """
    flat = [np.ascontiguousarray(density, dtype).ravel() for density in densities]
    floor, steps, shape = term.floor / len(flat), term.grid.steps, densities[0].shape
    seen = np.empty((len(flat), flat[0].size))
    for density, row in zip(flat, seen, strict=True):
        floors.floored(density, floor, row)

    metric = tuple(map(tuple, np.linalg.inv(steps @ steps.T)))
    spins = [Spin(flat[n], slopes.reshape(3, -1)) for n, slopes in enumerate(gradients)]
    pairs = list(combinations_with_replacement(spins, 2))
    sigma = np.empty((len(pairs), flat[0].size))
    for pair, row in zip(pairs, sigma, strict=True):
        floors.floored_sigma(*pair, metric, floor, row)

    energy, by_density, by_sigma = term.functional(seen, sigma)
    energy *= term.grid.point_volume
    if not spins:
        for density, row in zip(flat, by_density, strict=True):
            floors.through_floor(density, floor, row)
        return energy, *by_density.reshape(-1, *shape)

    results = [Spin(np.empty_like(own.density), np.empty_like(own.gradient)) for own in spins]
    # Products of smaller values could be subnormal numbers, which are ten times slower.
    least = float(np.finfo(flat[0].dtype).tiny) ** 0.4
    for n, own in enumerate(spins):
        other = spins[1 - n] if len(spins) == 2 else None
        derivatives = by_density[n], by_sigma[2 * n], by_sigma[len(spins) - 1]
        floors.gga_through_floor(own, other, metric, floor, derivatives, least, results[n])
    return (
        energy,
        *(result.density.reshape(shape) for result in results),
        *(result.gradient.reshape(3, *shape) for result in results),
    )


def gradient_stress(gradients: Array, fluxes: Array, grid: Grid) -> Array:
    """One block's share of the stress −(1/Ω) ∫ ∂e/∂∇n ⊗ ∇n, where `fluxes` is ∂e/∂∇n."""
    by_index = np.vecdot(fluxes.reshape(3, 1, -1), gradients.reshape(3, -1))
    return -grid.steps.T @ by_index @ np.linalg.inv(grid.steps).T / grid.size
