"""Pulay's extrapolation from the earlier steps of the loop: Chem. Phys. Lett. 73, 393 (1980).

The residuals are n_out − n_in. The next input is Σ c_i n_i + P Σ c_i r_i, where the c_i sum to one
and make Σ c_i r_i shortest.
"""

from collections.abc import Callable

import numpy as np

from stdask.arrays import Array
from stdask.parallel.lazy import Lazy, total
from stdask.scf.history import History, combined, dots
from stdask.solvers.interface import Mixing
from stdask.terms.parts import Density

_STALLED_RATIO = 0.7  # a residual above this share of the last one has stalled
# Steps are short until the residual falls to this share of the oldest one in the history. Before
# that, a full step may move electrons between charged groups.
_CAUTIOUS_RATIO = 0.1


def overlaps_with(history: History, residual: Density) -> Lazy:
    """The overlaps of a new residual with the earlier ones and with itself.

    As in GPAW, only n and m count. A density's further parts follow from the same orbitals, so
    the same weights serve them.
    """
    overlaps = residual.map(dots, [*history.residuals, residual])
    return total([part.total() for part in overlaps.named()])


def has_stalled(history: History, overlaps: Array) -> bool:
    """Whether the new residual, whose `overlaps_with` are given, is hardly less than the last."""
    return bool(history.residuals) and overlaps[-1] > _STALLED_RATIO**2 * history.overlaps[-1, -1]


def pulay_step(
    history: History,
    residual: Density,
    overlaps: Array,
    precondition: Callable[[Density], Density],
    mixing: Mixing,
) -> History:
    """The history extended by `residual` and by the step to the next input density."""
    matrix = np.pad(history.overlaps, (0, 1))
    matrix[-1, :] = matrix[:, -1] = overlaps
    weights = _least_residual_weights(matrix)
    best_residual = combined(residual, weights[-1], weights[:-1], history.residuals)
    # The best input lies behind the current one by each step's share of the older weights.
    is_early = matrix[-1, -1] > _CAUTIOUS_RATIO**2 * matrix[0, 0]
    share = mixing.first_share if is_early else mixing.later_share
    step = combined(precondition(best_residual), share, -np.cumsum(weights[:-1]), history.steps)
    return history.extended(residual, step, matrix, mixing.depth)


def _least_residual_weights(overlaps: Array) -> Array:
    """The weights of sum one whose combination of residuals is shortest."""
    scale = 1 / np.sqrt(np.maximum(np.diag(overlaps), np.finfo(float).tiny))
    # The ridge, at the rounding of the overlaps, copes with residuals that are nearly dependent.
    cosines = overlaps * scale * scale[:, None] + 1e-6 * np.eye(len(scale))
    weights = scale * np.linalg.solve(cosines, scale / scale.max())
    return weights / weights.sum()
