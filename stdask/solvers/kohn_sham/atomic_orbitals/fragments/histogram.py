"""The levels of many fragments in bins, whose number does not grow with the system."""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import Levels

BINS_PER_WIDTH = 32
"""Of the smearing. A level at μ then errs by 1e-4 in its occupation, and others not at all."""


@dataclass(frozen=True, eq=False)
class LevelHistogram:
    """Each level's weight in its core is shared between the two nearest multiples of a step."""

    bins: Array
    weights: Array
    top: float = np.inf
    """Up to here, no level is missing."""
    most_levels: int = 0
    diagonalised: int = 0
    """How many clusters were."""

    @classmethod
    def of(cls, levels: Levels | None, step: float) -> "LevelHistogram":
        if not levels:
            return cls(np.zeros(0), np.zeros(0))
        below, share = np.divmod(levels.energies / step, 1)
        weights = np.outer([1, 0], levels.core_weights) + np.outer(
            [-1, 1], share * levels.core_weights
        )
        bins = np.append(below, below + 1)
        return cls(bins, weights.ravel(), levels.top, len(below), int(not levels.is_perturbed))

    def __add__(self, other: "LevelHistogram") -> "LevelHistogram":
        bins, places = np.unique(np.append(self.bins, other.bins), return_inverse=True)
        return LevelHistogram(
            bins,
            np.bincount(places, np.append(self.weights, other.weights)),
            min(self.top, other.top),
            max(self.most_levels, other.most_levels),
            self.diagonalised + other.diagonalised,
        )
