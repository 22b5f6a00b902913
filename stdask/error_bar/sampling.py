"""Drawing fragments in proportion to their electrons, and the mean of what they show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from stdask.arrays import Array
from stdask.pseudopotentials.ions import Ions
from stdask.solvers.kohn_sham.cuts.geometry import Interval
from stdask.system.grid import Grid

# In standard errors: a lesser shortfall shows in the spread of the sample already.
_CHANCE = 3.0


@dataclass(frozen=True, eq=False)
class Sample:
    """Some fragments, by their number in C order, each with its chance of having been drawn."""

    numbers: Array
    chances: Array

    @classmethod
    def draw(cls, sizes: Array, count: int, seed: int = 0) -> "Sample":
        """Systematic sampling in a random order, with chances in proportion to `sizes`."""
        chances = (sizes > 0).astype(float)
        if count < chances.sum():
            certain = np.zeros(len(sizes), bool)
            for _ in range(count):
                scale = (count - certain.sum()) / sizes[~certain].sum()
                certain |= scale * sizes >= 1
            chances = np.where(certain, 1, scale * sizes)
        generator = np.random.default_rng(seed)
        order = generator.permutation(len(sizes))
        hits = np.diff(np.floor(np.cumsum(np.append(generator.random(), chances[order]))))
        numbers = np.sort(order[hits > 0])
        return cls(numbers, chances[numbers])

    def total(self, values: Array) -> tuple[float, float]:
        """The sum over all fragments by Horvitz and Thompson, and its standard error by Hájek."""
        scaled, doubts = values / self.chances, 1 - self.chances
        if (count := np.count_nonzero(doubts)) < 2:
            return float(scaled.sum()), math.sqrt(doubts @ scaled**2)
        spread = doubts @ (scaled - np.average(scaled, weights=doubts)) ** 2
        return float(scaled.sum()), math.sqrt(spread * count / (count - 1))

    def shortfall(self, known: Array) -> float:
        """How much of a quantity that is known for all fragments it lacks, beyond chance."""
        found, error = self.total(known[self.numbers])
        return max(float(known.sum()) - found - _CHANCE * error, 0.0)


def valence_by_core(ions: Ions, grid: Grid, axes: Sequence[Sequence[Interval]]) -> Array:
    """Σ_a p(R_a) Z_a for each core's weight p: a row for each species, in C order."""
    coordinates, counts = ions.sites(grid).coordinates.T, tuple(map(len, axes))
    # Along an axis, an atom has weight in its own core and at most the two beside it.
    nearby = []
    for along, intervals, period, wraps in zip(
        coordinates, axes, grid.shape, grid.pbc, strict=True
    ):
        weights = np.array([axis_weight(one, along, period, wraps) for one in intervals])
        cores = np.argsort(-weights, axis=0)[:3]
        nearby.append(list(zip(cores, np.take_along_axis(weights, cores, axis=0), strict=True)))
    shape = (len(ions.species), *counts)
    sizes = np.zeros(math.prod(shape))
    for choice in product(*nearby):
        indices, factors = zip(*choice, strict=True)
        shares = np.prod(factors, axis=0) * ions.valences
        sizes += np.bincount(
            np.ravel_multi_index((ions.kinds, *indices), shape), shares, len(sizes)
        )
    return sizes.reshape(shape[0], -1)


def axis_weight(interval: Interval, along: Array, period: int, periodic: bool) -> Array:
    """The core's weight at points of the grid, or at their images."""
    turns = (-1, 0, 1) if periodic and interval.is_cut else (0,)
    return np.sum([interval.core_weight(along + turn * period) for turn in turns], axis=0)
