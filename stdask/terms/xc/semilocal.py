"""Exchange and correlation of electrons: E = ∫ e(n, ∇n), for an LDA or a GGA."""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Components, Field
from stdask.parallel.lazy import Lazy
from stdask.system.grid import Grid
from stdask.terms import Derivatives, Term, dilation_stress
from stdask.terms.spin import sum_and_difference
from stdask.terms.xc.functional import Functional
from stdask.terms.xc.gradient import gradient, minus_divergence
from stdask.terms.xc.uniform_gas import fused_loop

# Suzuki–Trotter densities change sign in vacuum, where n^(1/3) has an infinite slope that would
# stall the loop. The functional therefore sees n³/(n² + floor²) for n > 0, and zero below.
DENSITY_FLOOR = 1e-6
# A density that counts as zero, and whose powers are still ordinary numbers.
_LEAST = 1e-24


@dataclass(frozen=True, eq=False)
class Semilocal(Term):
    """V = ∂e/∂n − ∇·(∂e/∂∇n), which is the exact derivative of the sum over the grid."""

    grid: Grid
    functional: Functional
    floor: float = DENSITY_FLOOR
    name: str = "xc"

    def __call__(self, density: Components) -> tuple[Lazy, Components]:
        parts, _ = self._parts(density)
        return parts[0].total(), self._potential(parts, len(density))

    def derivatives(self, density: Components) -> Derivatives:
        parts, gradients = self._parts(density)
        potential = self._potential(parts, len(density))
        stress = dilation_stress(parts[0].total(), potential, density, self.grid)
        for index, one in enumerate(gradients, 1 + len(density)):
            stress.append(one.map(_gradient_stress, parts[index], self.grid).total())
        return Derivatives(potential, stress=stress)

    def _parts(self, density: Components) -> tuple[Field, list[Field]]:
        """The results of `_pointwise`, and each spin's gradient."""
        spins = sum_and_difference(density, 0.5)
        gradients = list(map(gradient, spins)) if self.functional.needs_gradient else []
        return spins[0].map(_pointwise, [*spins[1:]], gradients, self), gradients

    def _potential(self, parts: Field, spins: int) -> Components:
        potentials = [parts[1 + spin] for spin in range(spins)]
        if self.functional.needs_gradient:
            fluxes = (parts[1 + spins + spin] for spin in range(spins))
            potentials = list(map(minus_divergence, fluxes, potentials))
        return sum_and_difference(tuple(potentials), 0.5)


def _pointwise(
    first: Array, others: list[Array], gradients: list[Array], term: Semilocal
) -> tuple[float | Array, ...]:
    """The energy, then ∂e/∂n for each spin, then ∂e/∂∇n for each spin."""
    spins = [np.ascontiguousarray(one, dtype=float).ravel() for one in (first, *others)]
    floor, steps = term.floor / len(spins), term.grid.steps
    seen = np.empty((len(spins), first.size))
    for one, row in zip(spins, seen, strict=True):
        _floored(one, floor, row)

    # The gradients are by the points' indices; the metric raises them to contravariant vectors.
    lower = [one.reshape(3, -1) for one in gradients]
    upper = [np.linalg.inv(steps @ steps.T) @ one for one in lower]
    pairs = [(i, j) for i in range(len(lower)) for j in range(i, len(lower))]
    sigma = np.empty((len(pairs), first.size))
    for (i, j), row in zip(pairs, sigma, strict=True):
        np.einsum("ap,ap->p", lower[i], upper[j], out=row)

    energy, by_density, by_sigma = term.functional(seen, sigma)
    for one, row in zip(spins, by_density, strict=True):
        _through_floor(one, floor, row)
    fluxes = [one * (2 * by_sigma[2 * spin]) for spin, one in enumerate(upper)]
    if len(fluxes) == 2:
        for flux, other in zip(fluxes, upper[::-1], strict=True):
            flux += by_sigma[1] * other
    return (
        energy * term.grid.point_volume,
        *(one.reshape(first.shape) for one in by_density),
        *(one.reshape(3, *first.shape) for one in fluxes),
    )


def _gradient_stress(gradients: Array, fluxes: Array, grid: Grid) -> Array:
    """−(1/Ω) ∫ ∂e/∂∇n ⊗ ∇n."""
    by_index = fluxes.reshape(3, -1) @ gradients.reshape(3, -1).T
    return -grid.steps.T @ by_index @ np.linalg.inv(grid.steps).T / grid.size


@fused_loop
def _floored(density: Array, floor: float, seen: Array) -> None:
    for index in range(len(density)):
        n = max(density[index], 0.0)
        seen[index] = max(n**3 / (n**2 + floor**2), _LEAST)


@fused_loop
def _through_floor(density: Array, floor: float, potential: Array) -> None:
    """The chain rule for `_floored`."""
    for index in range(len(density)):
        n = max(density[index], 0.0)
        kept = n**2 / (n**2 + floor**2)
        potential[index] *= kept * (3 - 2 * kept)
