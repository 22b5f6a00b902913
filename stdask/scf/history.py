"""The last few steps of a loop, from which it extrapolates."""

from dataclasses import dataclass, field

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import dot
from stdask.terms.parts import Density


@dataclass(frozen=True, eq=False)
class History:
    """Residuals, oldest first, and the step that was taken after each.

    Both shrink as the loop converges, so single precision holds them well enough.
    """

    residuals: tuple[Density, ...] = ()
    steps: tuple[Density, ...] = ()
    overlaps: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """Among the residuals for Pulay's method; of each step with each residual for L-BFGS."""

    def extended(self, residual: Density, step: Density, overlaps: Array, depth: int) -> "History":
        """With one more of each, and at most so many. `overlaps` has their row and column."""
        kept = slice(-depth, None)
        residuals, steps = (*self.residuals, residual), (*self.steps, step)
        return History(residuals[kept], steps[kept], overlaps[kept, kept])


def combined(first: Density, weight: float, weights: Array, others: tuple[Density, ...]) -> Density:
    """weight · first + Σ weights · others."""
    return first.map(_combination, weight, weights, [*others])


def dots(block: Array, others: list[Array]) -> Array:
    return np.array([dot(block, other) for other in others])


def _combination(block: Array, weight: float, weights: Array, others: list[Array]) -> Array:
    result = block * np.float32(weight)
    for factor, other in zip(weights.astype(np.float32), others, strict=True):
        for target, source in zip(np.atleast_2d(result), np.atleast_2d(other), strict=True):
            target += factor * source  # plane by plane, so that the product stays in the cache
    return result
