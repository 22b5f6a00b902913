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
    """Dot products: among the residuals for Pulay's method, and steps × residuals for L-BFGS."""

    def extended(self, residual: Density, step: Density, overlaps: Array, depth: int) -> "History":
        """The history with one more residual and step, cut to the last `depth` of them.

        `overlaps` is the whole matrix, with the new row and column.
        """
        kept = slice(-depth, None)
        residuals, steps = (*self.residuals, residual), (*self.steps, step)
        return History(residuals[kept], steps[kept], overlaps[kept, kept])


def combined(first: Density, weight: float, weights: Array, rest: tuple[Density, ...]) -> Density:
    """weight · first + Σ_i weights[i] · rest[i]."""
    return first.map(_combination, weight, weights, [*rest])


def weighted_sum(first: Array, others: list[Array], weights: Array) -> Array:
    """Σ weight · block over `first` and the `others`, in double precision."""
    result = weights[0] * first.astype(float)
    for weight, block in zip(weights[1:], others, strict=True):
        result += weight * block
    return result


def dots(block: Array, blocks: list[Array]) -> Array:
    return np.array([dot(block, earlier) for earlier in blocks])


def _combination(block: Array, weight: float, weights: Array, blocks: list[Array]) -> Array:
    result = block * np.float32(weight)
    for factor, term in zip(weights.astype(np.float32), blocks, strict=True):
        for target, source in zip(np.atleast_2d(result), np.atleast_2d(term), strict=True):
            target += factor * source  # plane by plane, so that the product stays in the cache
    return result
