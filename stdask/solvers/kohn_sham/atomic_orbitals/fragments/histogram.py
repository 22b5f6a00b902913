"""One chemical potential for all fragments, from bins whose number does not grow with theirs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.occupations import Smearing
from stdask.parallel.field import Field
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import CoreLevels, Occupation
from stdask.solvers.kohn_sham.spectrum import LevelSet, Weighting

# Bins in one width of the smearing. Only a level near μ then errs, by 1e-4 in its occupation.
_BINS_PER_WIDTH = 32


@dataclass(frozen=True, eq=False)
class LevelHistogram:
    """The levels' weights in their fragments' cores, each split between the two nearest bins."""

    energies: Array
    weights: Array
    top: float = np.inf
    """No level is missing below this energy."""
    most_levels: int = 0
    diagonalised: int = 0
    """How many fragments were diagonalised, because perturbation theory would not serve."""

    @classmethod
    def of(cls, core_levels: Sequence[CoreLevels], smearing: Smearing) -> "LevelHistogram":
        """The histogram of one fragment's levels, which are given by k-point."""
        if not core_levels:
            return cls(np.zeros(0), np.zeros(0))
        step, (levels, weights) = smearing.width / _BINS_PER_WIDTH, zip(*core_levels, strict=True)
        below, share = np.divmod(np.concatenate([at_k.energies for at_k in levels]) / step, 1)
        return cls(
            step * np.append(below, below + 1),
            np.ravel([1 - share, share] * np.concatenate(weights)),
            min(at_k.top for at_k in levels),
            max(map(len, weights)),
            int(not all(at_k.is_perturbed for at_k in levels)),
        )

    def __add__(self, other: "LevelHistogram") -> "LevelHistogram":
        energies, places = np.unique(np.append(self.energies, other.energies), return_inverse=True)
        return LevelHistogram(
            energies,
            np.bincount(places, np.append(self.weights, other.weights)),
            min(self.top, other.top),
            max(self.most_levels, other.most_levels),
            self.diagonalised + other.diagonalised,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SpinLevels(LevelSet):
    """One spin's levels in all fragments. The driver knows only their histogram."""

    by_core: Field
    """For each fragment, a list of its `CoreLevels` at each k-point."""
    histogram: LevelHistogram
    multiplicity: float
    """The particles in a full level: two without spin, and otherwise one."""

    @classmethod
    def of(cls, spin: int, spins: int, by_core: Field, histogram: LevelHistogram) -> "SpinLevels":
        return cls(
            spin=spin,
            energies=histogram.energies,
            weights=2 / spins * histogram.weights,
            orbital_count=histogram.most_levels,
            by_core=by_core,
            histogram=histogram,
            multiplicity=2 / spins,
        )

    def weighted(self, weighting: Weighting) -> tuple[Field, Occupation]:
        """Two arguments of a task: each fragment's levels, and the function that weights them."""
        return self.by_core, Occupation(weighting, self.mu, self.multiplicity)
