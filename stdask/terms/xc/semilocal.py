"""Exchange and correlation of electrons: E = ∫ e(n, ∇n), for an LDA or a GGA."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy
from stdask.system.grid import Grid
from stdask.terms import Derivatives, Term, dilation_stress
from stdask.terms.parts import Density, Potential
from stdask.terms.xc import floors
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


def pointwise(densities: list[Array], gradients: list[Array], term: Semilocal) -> tuple[Any, ...]:
    """One block's energy, then ∂e/∂n for each spin, then a GGA's ∂e/∂∇n for each spin."""
    spins = [np.ascontiguousarray(density, dtype=float).ravel() for density in densities]
    floor, steps, shape = term.floor / len(spins), term.grid.steps, densities[0].shape
    seen = np.empty((len(spins), spins[0].size))
    for density, row in zip(spins, seen, strict=True):
        floors.floored(density, floor, row)

    # The gradients are by the points' indices; the metric raises them to contravariant vectors.
    metric = np.linalg.inv(steps @ steps.T)
    lower = [slopes.reshape(3, -1) for slopes in gradients]
    fluxes = [metric @ slopes for slopes in lower]
    pairs = [(i, j) for i in range(len(lower)) for j in range(i, len(lower))]
    sigma = np.empty((len(pairs), spins[0].size))
    for (i, j), row in zip(pairs, sigma, strict=True):
        floors.floored_sigma(spins[i], lower[i], spins[j], fluxes[j], floor, row)

    energy, by_density, by_sigma = term.functional(seen, sigma)
    if len(fluxes) == 1:
        floors.spinless_flux(spins[0], floor, by_sigma[0], fluxes[0])
    elif fluxes:
        floors.spin_fluxes(spins[0], spins[1], floor, by_sigma, fluxes[0], fluxes[1])
    for spin, density in enumerate(spins):
        if fluxes:
            floors.gga_through_floor(density, lower[spin], floor, by_density[spin], fluxes[spin])
        else:
            floors.through_floor(density, floor, by_density[spin])
    return (
        energy * term.grid.point_volume,
        *(row.reshape(shape) for row in by_density),
        *(flux.reshape(3, *shape) for flux in fluxes),
    )


def gradient_stress(gradients: Array, fluxes: Array, grid: Grid) -> Array:
    """One block's share of the stress −(1/Ω) ∫ ∂e/∂∇n ⊗ ∇n, where `fluxes` is ∂e/∂∇n."""
    by_index = fluxes.reshape(3, -1) @ gradients.reshape(3, -1).T
    return -grid.steps.T @ by_index @ np.linalg.inv(grid.steps).T / grid.size
