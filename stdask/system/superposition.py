"""Sums of spherical functions around the atoms, on one chunk of the grid at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numba
import numpy as np

from stdask.arrays import Array, Region
from stdask.system.grid import Grid

_TABLE_LENGTH = 8192
_TILE_POINTS = 16


@dataclass(frozen=True, eq=False)
class Sites:
    """Atoms or their periodic images, in units of grid steps from the origin."""

    coordinates: Array
    kinds: Array
    atoms: Array
    """The index of the atom of which each site is an image."""


@dataclass(frozen=True, eq=False)
class Profiles:
    """One spherical function for each kind of atom, tabulated evenly in r² out to its radius."""

    radii: Array
    tables: Array

    @classmethod
    def tabulate(
        cls, functions: Sequence[Callable[[Array], Array]], radii: Sequence[float]
    ) -> "Profiles":
        fractions = np.sqrt(np.arange(_TABLE_LENGTH + 2) / _TABLE_LENGTH)
        tables = np.array([f(fractions * r) for f, r in zip(functions, radii, strict=True)])
        # Chords lie on one side of a curve: this removes that bias from integrals.
        tables[:, 1:-1] -= np.diff(tables, 2) / 12
        return cls(np.array(radii, dtype=float), tables)


def sites_by_chunk(
    sites: Sites, grid: Grid, edges: Sequence[Sequence[int]], radius: float, axis: int = 0
) -> Iterator[Sites]:
    """For each chunk between `edges`, in C order, the sites that may lie within `radius` of it."""
    if axis == grid.dimension:
        yield sites
        return
    period, reach = grid.shape[axis], radius / grid.plane_spacing[axis]
    order = np.argsort(sites.coordinates[:, axis], kind="stable")
    along = sites.coordinates[order, axis]
    turns = math.ceil(reach / period) + 1 if grid.periodic else 0
    shifts = period * np.arange(-turns, turns + 1)
    for start, stop in pairwise(edges[axis]):
        firsts, lasts = (
            np.searchsorted(along, end - shifts) for end in (start - reach, stop + reach)
        )
        chosen = np.concatenate([order[i:j] for i, j in zip(firsts, lasts, strict=True)])
        near = Sites(sites.coordinates[chosen], sites.kinds[chosen], sites.atoms[chosen])
        near.coordinates[:, axis] += np.repeat(shifts, lasts - firsts)
        yield from sites_by_chunk(near, grid, edges, radius, axis + 1)


def superpose(region: Region, sites: Sites, grid: Grid, profiles: Profiles) -> Array:
    block = np.zeros([part.stop - part.start for part in region])
    coordinates = sites.coordinates - [part.start for part in region]
    # Neighbours in turn find their points still in the cache.
    order = np.lexsort((coordinates[:, 2], *(coordinates[:, 1::-1].T // _TILE_POINTS)))
    coordinates, kinds = coordinates[order], sites.kinds[order]
    # In this triangular frame the last index moves a point along one Cartesian axis only.
    frame = np.linalg.cholesky((grid.steps @ grid.steps.T)[::-1, ::-1])[::-1, ::-1].copy()
    _add_profiles(block, coordinates, kinds, frame, profiles.radii, profiles.tables)
    return block


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_profiles(
    block: Array, coordinates: Array, kinds: Array, frame: Array, radii: Array, tables: Array
) -> None:
    for site in range(len(kinds)):
        a, b, c = coordinates[site]
        table, limit = tables[kinds[site]], radii[kinds[site]] ** 2
        scale = _TABLE_LENGTH / limit
        for i in range(*_chord(a, limit, frame[0, 0], block.shape[0])):
            x_squared = ((i - a) * frame[0, 0]) ** 2
            b_row = b - (i - a) * frame[0, 1] / frame[1, 1]
            for j in range(*_chord(b_row, limit - x_squared, frame[1, 1], block.shape[1])):
                off_axis = x_squared + ((j - b_row) * frame[1, 1]) ** 2
                c_row = c - ((i - a) * frame[0, 2] + (j - b) * frame[1, 2]) / frame[2, 2]
                row = block[i, j]
                for k in range(*_chord(c_row, limit - off_axis, frame[2, 2], len(row))):
                    position = (off_axis + ((k - c_row) * frame[2, 2]) ** 2) * scale
                    entry = np.uint64(position)
                    low, high = table[entry], table[entry + np.uint64(1)]
                    row[np.uint64(k)] += low + (position - entry) * (high - low)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _chord(centre: float, radius_squared: float, step: float, length: int) -> tuple[int, int]:
    """The range of the indices below `length` that lie within a radius of `centre`."""
    half = math.sqrt(max(radius_squared, 0.0)) / step
    return max(math.ceil(centre - half), 0), min(math.floor(centre + half) + 1, length)
