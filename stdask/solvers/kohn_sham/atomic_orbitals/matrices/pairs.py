"""The pairs of atoms whose functions overlap: the pattern of a block-sparse matrix.

A pair (i, j, shift) is atom i in the cell, and atom j moved by a lattice vector. It has one whole
number as its key, the same on every worker, so that matrices of different patterns can be joined.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Shape
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.superposition import Sites, sites_by_chunk


class Extent(NamedTuple):
    """By species: how many functions an atom has, and how far they reach."""

    sizes: Array
    radii: Array


@dataclass(frozen=True, eq=False)
class Centres:
    """The atoms in their cell, and the keys of their pairs."""

    grid: Grid
    home: Sites
    species_count: int
    turns: Shape
    """The longest shift that a key can hold, along each axis."""

    @classmethod
    def of(cls, ions: Ions, grid: Grid, reach: float) -> "Centres":
        return cls.around(ions.sites(grid), grid, len(ions.species), reach)

    @classmethod
    def around(cls, home: Sites, grid: Grid, species_count: int, reach: float) -> "Centres":
        """Centres whose keys can hold the pairs that are up to `reach` apart."""
        axes = zip(grid.plane_spacing * grid.shape, grid.pbc, strict=True)
        turns = tuple((math.ceil(reach / height) + 1) * periodic for height, periodic in axes)
        return cls(grid, home, species_count, turns)

    def __len__(self) -> int:
        return len(self.home.kinds)

    def keys(self, first: Array, second: Array, shifts: Array) -> Array:
        """The keys of these pairs, which sort by the two species first."""
        kinds, turned = self.home.kinds, (shifts + self.turns).T
        return np.ravel_multi_index(
            (kinds[first], kinds[second], first, second, *turned), self._digits
        )

    def unpacked(self, keys: Array) -> tuple[Array, Array, Array]:
        _, _, first, second, *turned = np.unravel_index(keys, self._digits)
        return first, second, np.transpose(turned) - self.turns

    def half_keys(self, sites: Sites) -> tuple[Array, Array]:
        """Two arrays by site, such that the pair (i, j) has the key first[i] + second[j]."""
        strides = np.cumprod([1, *self._digits[:0:-1]])[::-1]
        shifts = np.rint((sites.coordinates - self.home.coordinates[sites.atoms]) / self.grid.shape)
        moved = shifts.astype(np.int64) @ strides[4:]
        first = sites.kinds * strides[0] + sites.atoms * strides[2] - moved
        second = sites.kinds * strides[1] + sites.atoms * strides[3] + moved
        return first + np.dot(self.turns, strides[4:]), second

    def with_images(self, reach: float) -> Sites:
        """All atoms and images that may lie within `reach` of an atom in the cell."""
        edges = [[0, points] for points in self.grid.shape]
        return next(sites_by_chunk(self.home, self.grid, edges, reach))

    @property
    def _digits(self) -> Shape:
        counts = (self.species_count, self.species_count, len(self), len(self))
        return (*counts, *(2 * turn + 1 for turn in self.turns))


class SpeciesRun(NamedTuple):
    """The pairs of two species, which lie together in the order of the keys."""

    kinds: tuple[int, int]
    pairs: slice
    values: slice
    shape: Shape
    """Pairs × rows × columns."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of atoms, sorted by their keys. Their blocks follow each other in one flat array."""

    centres: Centres
    keys: Array
    rows: Extent
    columns: Extent

    @classmethod
    def among(
        cls, centres: Centres, sites: Sequence[Sites], rows: Extent, columns: Extent
    ) -> "Pairs":
        """The overlapping pairs between two sets of sites."""
        from scipy.spatial import KDTree

        first, second = sites
        trees = [KDTree(side.coordinates @ centres.grid.steps) for side in sites]
        reach = rows.radii.max() + columns.radii.max()
        near = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
        i, j, distances = near["i"], near["j"], near["v"]
        overlap = distances < rows.radii[first.kinds[i]] + columns.radii[second.kinds[j]]
        keys = centres.half_keys(first)[0][i] + centres.half_keys(second)[1][j]
        return cls(centres, np.unique(keys[overlap]), rows, columns)

    @classmethod
    def of_cell(cls, centres: Centres, rows: Extent, columns: Extent) -> "Pairs":
        images = centres.with_images(rows.radii.max() + columns.radii.max())
        return cls.among(centres, (centres.home, images), rows, columns)

    @cached_property
    def members(self) -> tuple[Array, Array, Array]:
        """Each pair's first atom, its second, and the second's shift."""
        return self.centres.unpacked(self.keys)

    @cached_property
    def starts(self) -> Array:
        """Where each block starts in the flat array, and then the array's length."""
        (first, second, _), kinds = self.members, self.centres.home.kinds
        sizes = self.rows.sizes[kinds[first]] * self.columns.sizes[kinds[second]]
        return np.append(0, np.cumsum(sizes))

    @cached_property
    def runs(self) -> list[SpeciesRun]:
        (first, second, _), kinds = self.members, self.centres.home.kinds
        runs = []
        labels = kinds[first] * self.centres.species_count + kinds[second]
        groups = np.unique(labels, return_index=True, return_counts=True)
        for label, start, count in zip(*groups, strict=True):
            left, right = divmod(int(label), self.centres.species_count)
            shape = (int(count), int(self.rows.sizes[left]), int(self.columns.sizes[right]))
            values = slice(self.starts[start], self.starts[start + count])
            runs.append(SpeciesRun((left, right), slice(start, start + count), values, shape))
        return runs

    @cached_property
    def mirrors(self) -> Array:
        """For each pair (i, j, shift), the index of (j, i, −shift)."""
        first, second, shifts = self.members
        return self.find(self.centres.keys(second, first, -shifts))

    def vectors(self) -> Array:
        """The vector from each pair's first atom to its second, in bohr."""
        (first, second, shifts), grid = self.members, self.centres.grid
        places = self.centres.home.coordinates
        return (places[second] - places[first] + shifts * grid.shape) @ grid.steps

    def find(self, keys: Array) -> Array:
        """The index of each key, or −1. Rounding may leave out a pair that only just touches."""
        places = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -1)[places] == keys, places, -1)
