"""Drawing fragments in proportion to their electrons, and estimating totals from that sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from stdask.arrays import Array
from stdask.pseudopotentials.ions import Ions
from stdask.solvers.kohn_sham.cuts.geometry import Interval
from stdask.system.grid import Grid

# A shortfall of up to this many standard errors is chance, which the sample's spread covers.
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
        """Estimate a sum over all fragments (Horvitz–Thompson), and its standard error (Hájek)."""
        scaled, doubts = values / self.chances, 1 - self.chances
        if (count := np.count_nonzero(doubts)) < 2:
            return float(scaled.sum()), math.sqrt(doubts @ scaled**2)
        spread = doubts @ (scaled - np.average(scaled, weights=doubts)) ** 2
        return float(scaled.sum()), math.sqrt(spread * count / (count - 1))

    def shortfall(self, known: Array) -> float:
        """How far, beyond chance, the sample underestimates a sum whose terms are all `known`."""
        estimated, error = self.total(known[self.numbers])
        return max(float(known.sum()) - estimated - _CHANCE * error, 0.0)


def valence_by_core(ions: Ions, grid: Grid, axes: Sequence[Sequence[Interval]]) -> Array:
    """The valence electrons Σ_a p(R_a) Z_a in each core of weight p, as species × cores."""
    coordinates, counts = ions.sites(grid).coordinates.T, tuple(map(len, axes))
    # Along an axis, an atom has weight in its own core and at most the two beside it.
    nearby = []
    for axis, intervals in enumerate(axes):
        along, period, wraps = coordinates[axis], grid.shape[axis], grid.pbc[axis]
        weights = np.array([_axis_weight(core, along, period, wraps) for core in intervals])
        cores = np.argsort(-weights, axis=0)[:3]
        nearby.append(list(zip(cores, np.take_along_axis(weights, cores, axis=0), strict=True)))
    shape = (len(ions.species), *counts)
    sizes = np.zeros(math.prod(shape))
    for choice in product(*nearby):
        indices, factors = zip(*choice, strict=True)
        shares = np.prod(factors, axis=0) * ions.valences
        places = np.ravel_multi_index((ions.kinds, *indices), shape)
        sizes += np.bincount(places, shares, len(sizes))
    return sizes.reshape(shape[0], -1)


def _axis_weight(interval: Interval, along: Array, period: int, periodic: bool) -> Array:
    """A core's weight at coordinates along one axis, summed over their periodic images."""
    turns = (-1, 0, 1) if periodic and interval.is_cut else (0,)
    return np.sum([interval.core_weight(along + turn * period) for turn in turns], axis=0)
