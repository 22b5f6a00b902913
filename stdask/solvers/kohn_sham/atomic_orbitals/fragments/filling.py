"""One chemical potential for all fragments, from bins whose number does not grow with theirs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.occupations import Smearing
from stdask.parallel.field import Field
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import CoreLevels
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import Weighting
from stdask.solvers.kohn_sham.filling import chemical_potentials
from stdask.system.filling import Filling

Occupation = Callable[[Array], Array]
"""From levels to their weights."""

# Of the smearing. A level at μ then errs by 1e-4 in its occupation, and others not at all.
_BINS_PER_WIDTH = 32


@dataclass(frozen=True, eq=False)
class LevelHistogram:
    """Each level's weight in its core is shared between the two nearest multiples of a step."""

    energies: Array
    weights: Array
    top: float = np.inf
    """Up to here, no level is missing."""
    most_levels: int = 0
    diagonalised: int = 0
    """How many fragments were."""

    @classmethod
    def of(cls, found: Sequence[CoreLevels], smearing: Smearing) -> "LevelHistogram":
        """Of one fragment, by k-point."""
        if not found:
            return cls(np.zeros(0), np.zeros(0))
        step, (levels, weights) = smearing.width / _BINS_PER_WIDTH, zip(*found, strict=True)
        below, share = np.divmod(np.concatenate([one.energies for one in levels]) / step, 1)
        return cls(
            step * np.append(below, below + 1),
            np.ravel([1 - share, share] * np.concatenate(weights)),
            min(one.top for one in levels),
            max(map(len, weights)),
            int(not all(one.is_perturbed for one in levels)),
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


@dataclass(frozen=True, eq=False)
class FilledLevels:
    """By spin: the fragments' lists of `CoreLevels`, their histogram, and μ."""

    levels: Sequence[Field]
    histograms: Sequence[LevelHistogram]
    mus: Array

    @classmethod
    def of(
        cls,
        levels: Sequence[Field],
        histograms: Sequence[LevelHistogram],
        filling: Filling,
        smearing: Smearing,
        count_error: float,
    ) -> "FilledLevels":
        mus = chemical_potentials(filling, smearing, _channels(histograms), count_error)
        return cls(levels, histograms, np.array(mus[: len(levels)]))

    @property
    def channels(self) -> list[tuple[int, Array, Array]]:
        """Each spin's number, its ε and their w."""
        return _channels(self.histograms)

    @property
    def top(self) -> float:
        """Up to here, no level is missing."""
        return min(one.top for one in self.histograms)

    def by_spin(self, weighting: Weighting) -> list[tuple[Field, Occupation]]:
        """The levels, with the function that weights them for a task."""
        return [
            (levels, partial(_weights, weighting, mu, 2 / len(self.mus)))
            for levels, mu in zip(self.levels, self.mus, strict=True)
        ]

    def sums(self, weighting: Weighting) -> Array:
        """Σ w weighting(ε − μ), by spin."""
        pairs = zip(self.histograms, self.by_spin(weighting), strict=True)
        return np.array([one.weights @ function(one.energies) for one, (_, function) in pairs])


def _channels(histograms: Sequence[LevelHistogram]) -> list[tuple[int, Array, Array]]:
    multiplicity = 2 / len(histograms)
    return [(spin, own.energies, multiplicity * own.weights) for spin, own in enumerate(histograms)]


def _weights(weighting: Weighting, mu: float, multiplicity: float, energies: Array) -> Array:
    return multiplicity * weighting(energies - mu)
