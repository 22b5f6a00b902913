"""Pulay's extrapolation from the earlier steps of the loop: Chem. Phys. Lett. 73, 393 (1980)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Components, dot
from stdask.parallel.lazy import Lazy, total
from stdask.solvers.interface import Mixing

_STALLED_RATIO = 0.7
# Until the residual has fallen by this, a full step may move electrons between charged groups.
_CAUTIOUS_RATIO = 0.1


@dataclass(frozen=True, eq=False)
class PulayMixer:
    """Residuals n_out − n_in, oldest first, and the step that the input density took after each.

    The next input is Σ c_i n_i + P Σ c_i r_i, where the c_i sum to one and make Σ c_i r_i shortest.
    Residuals and steps shrink as the loop converges, so single precision holds them well enough.
    """

    residuals: tuple[Components, ...] = ()
    steps: tuple[Components, ...] = ()
    overlaps: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def overlaps_with(self, residual: Components) -> Lazy:
        """The overlaps of a new residual with the earlier ones and with itself."""
        columns = zip(*self.residuals, residual, strict=True)
        return total([column[-1].map(_overlaps, [*column]).total() for column in columns])

    def stalled_at(self, overlaps: Array) -> bool:
        """Whether a new residual, of these overlaps, is hardly less than the last."""
        return bool(self.residuals) and overlaps[-1] > _STALLED_RATIO**2 * self.overlaps[-1, -1]

    def extended(
        self,
        residual: Components,
        overlaps: Array,
        precondition: Callable[[Components], Components],
        mixing: Mixing,
    ) -> "PulayMixer":
        """The mixer with one more residual, and its step."""
        matrix = np.pad(self.overlaps, (0, 1))
        matrix[-1, :] = matrix[:, -1] = overlaps
        weights = _least_residual_weights(matrix)
        best_residual = _combined(residual, weights[-1], weights[:-1], self.residuals)
        # The best input lies behind the current one by each step's share of the older weights.
        is_early = matrix[-1, -1] > _CAUTIOUS_RATIO**2 * matrix[0, 0]
        share = mixing.first_share if is_early else mixing.later_share
        step = _combined(precondition(best_residual), share, -np.cumsum(weights[:-1]), self.steps)
        kept = slice(-mixing.depth, None)
        return PulayMixer(
            (*self.residuals, residual)[kept], (*self.steps, step)[kept], matrix[kept, kept]
        )


def _least_residual_weights(overlaps: Array) -> Array:
    """The weights of sum one whose combination of residuals is shortest."""
    scale = 1 / np.sqrt(np.maximum(np.diag(overlaps), np.finfo(float).tiny))
    # The ridge, at the rounding of the overlaps, copes with residuals that are nearly dependent.
    cosines = overlaps * scale * scale[:, None] + 1e-6 * np.eye(len(scale))
    weights = scale * np.linalg.solve(cosines, scale / scale.max())
    return weights / weights.sum()


def _combined(
    first: Components, weight: float, weights: Array, others: tuple[Components, ...]
) -> Components:
    columns = zip(first, *others, strict=True)
    return tuple(one.map(_combination, weight, weights, rest) for one, *rest in columns)


def _overlaps(block: Array, others: list[Array]) -> Array:
    return np.array([dot(block, other) for other in others])


def _combination(block: Array, weight: float, weights: Array, others: list[Array]) -> Array:
    result = block * np.float32(weight)
    for factor, other in zip(weights.astype(np.float32), others, strict=True):
        for target, source in zip(np.atleast_2d(result), np.atleast_2d(other), strict=True):
            target += factor * source  # plane by plane, so that the product stays in the cache
    return result
