"""Sums of spherical functions around the atoms, on one chunk of the grid at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from stdask.arrays import Array, Region
from stdask.compiled import compiled
from stdask.system.grid import Grid

TABLE_LENGTH = 8192  # entries of a radial table: 64 KiB, which stays in the cache
_TILE_POINTS = 16  # sites are visited in columns this many points wide, to reuse cached points


@dataclass(frozen=True, eq=False)
class Sites:
    """Atoms or their periodic images, in units of grid steps from the origin."""

    coordinates: Array
    kinds: Array
    atoms: Array
    """The index of the atom of which each site is an image."""

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> "Sites":
        columns = zip(*((part.coordinates, part.kinds, part.atoms) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __getitem__(self, chosen: Array | slice) -> "Sites":
        return Sites(self.coordinates[chosen], self.kinds[chosen], self.atoms[chosen])

    def home_points(self, grid: Grid) -> Array:
        """A grid point beside each site. The chunk that holds this point owns the site."""
        # Atoms often sit on a chunk's face. An offset of 1/π keeps rounding from choosing the side.
        return grid.onto_box(np.floor(self.coordinates + 0.31830988))


@dataclass(frozen=True, eq=False)
class Profiles:
    """One spherical function for each kind of atom, tabulated evenly in r² out to its radius."""

    radii: Array
    tables: Array

    @classmethod
    def tabulate(
        cls,
        functions: Sequence[Callable[[Array], Array]],
        radii: Sequence[float],
        length: int = TABLE_LENGTH,
    ) -> "Profiles":
        fractions = np.sqrt(np.arange(length + 2) / length)
        tables = np.array([f(fractions * r) for f, r in zip(functions, radii, strict=True)])
        # Linear interpolation errs to one side of a curve. This removes that bias from integrals.
        tables[:, 1:-1] -= np.diff(tables, 2) / 12
        return cls(np.array(radii, dtype=float), tables)

    @cached_property
    def slopes(self) -> "Profiles":
        """The profiles of f′(r)/r, which is twice the derivative of f by r²."""
        by_entry = np.gradient(self.tables, axis=1)
        # A function may end in a small step, which must not count as a slope.
        by_entry[:, -4:] = by_entry[:, -5:-4]
        entries_per_area = (self.tables.shape[1] - 2) / self.radii[:, None] ** 2
        return Profiles(self.radii, by_entry * (2 * entries_per_area))


def sites_by_chunk(
    sites: Sites, grid: Grid, edges: Sequence[Sequence[int]], radius: float | Array, axis: int = 0
) -> Iterator[Sites]:
    """For each chunk between `edges`, in C order, the sites that may lie within `radius` of it.

    The radius may differ by axis.
    """
    if axis == grid.dimension:
        yield sites
        return
    period, reach = grid.shape[axis], (radius / grid.plane_spacing)[axis]
    order = np.argsort(sites.coordinates[:, axis], kind="stable")
    along = sites.coordinates[order, axis]
    turns = math.ceil(reach / period) + 1 if grid.pbc[axis] else 0
    shifts = period * np.arange(-turns, turns + 1)
    for start, stop in pairwise(edges[axis]):
        firsts, lasts = (
            np.searchsorted(along, end - shifts) for end in (start - reach, stop + reach)
        )
        chosen = np.concatenate([order[i:j] for i, j in zip(firsts, lasts, strict=True)])
        near = sites[chosen]
        near.coordinates[:, axis] += np.repeat(shifts, lasts - firsts)
        yield from sites_by_chunk(near, grid, edges, radius, axis + 1)


def superpose(
    region: Region, sites: Sites, grid: Grid, profiles: Profiles, weights: Array | None = None
) -> Array:
    """Σ_a w_a f_a(|r − R_a|) on the points of a region."""
    block = np.zeros([part.stop - part.start for part in region])
    order, coordinates = _in_turn(sites, region)
    weights = np.ones(len(order)) if weights is None else weights[order]
    kinds, frame = sites.kinds[order], _frame(grid)
    _add_profiles(block, coordinates, kinds, weights, frame, profiles.radii, profiles.tables)
    return block


def forces_and_virial(
    block: Array, region: Region, sites: Sites, grid: Grid, profiles: Profiles
) -> tuple[Array, Array]:
    """−∫ block ∂f/∂R_a for each site, and ∫ block ∂f/∂ε, for f = Σ_a f_a(|r − R_a|)."""
    (order, coordinates), slopes = _in_turn(sites, region), profiles.slopes
    block, kinds = np.ascontiguousarray(block, dtype=float), sites.kinds[order]
    _, first, second = _moments(
        block, coordinates, kinds, _frame(grid), slopes.radii, slopes.tables
    )
    steps, volume = grid.steps, grid.point_volume
    return volume * first[np.argsort(order)] @ steps, volume * steps.T @ second @ steps


def overlaps(
    block: Array, region: Region, sites: Sites, grid: Grid, profiles: Profiles
) -> tuple[Array, Array]:
    """The atom a of each site, and the overlap ∫ block f_a(|r − R_a|) with its profile f_a."""
    order, coordinates = _in_turn(sites, region)
    block, kinds = np.ascontiguousarray(block, dtype=float), sites.kinds[order]
    sums = _moments(block, coordinates, kinds, _frame(grid), profiles.radii, profiles.tables)[0]
    return sites.atoms, grid.point_volume * sums[np.argsort(order)]


def _in_turn(sites: Sites, region: Region) -> tuple[Array, Array]:
    """An order of the sites that suits the CPU's cache, and their coordinates within the block."""
    coordinates = sites.coordinates - [part.start for part in region]
    order = np.lexsort((coordinates[:, 2], *(coordinates[:, 1::-1].T // _TILE_POINTS)))
    return order, coordinates[order]


def _frame(grid: Grid) -> Array:
    """The grid's steps, rotated into a triangular matrix: the last moves along one axis only."""
    return np.linalg.cholesky((grid.steps @ grid.steps.T)[::-1, ::-1])[::-1, ::-1].copy()


@compiled(fastmath=True, error_model="numpy")
def _add_profiles(
    block: Array,
    coordinates: Array,
    kinds: Array,
    weights: Array,
    frame: Array,
    radii: Array,
    tables: Array,
) -> None:
    for site in range(len(kinds)):
        a, b, c = coordinates[site]
        table, limit = tables[kinds[site]], radii[kinds[site]] ** 2
        scale, weight = (len(table) - 2) / limit, weights[site]
        curvature = scale * frame[2, 2] ** 2
        for i in range(*_chord(a, limit, frame[0, 0], block.shape[0])):
            x_squared = ((i - a) * frame[0, 0]) ** 2
            b_row = b - (i - a) * frame[0, 1] / frame[1, 1]
            for j in range(*_chord(b_row, limit - x_squared, frame[1, 1], block.shape[1])):
                off_axis = x_squared + ((j - b_row) * frame[1, 1]) ** 2
                c_row = c - ((i - a) * frame[0, 2] + (j - b) * frame[1, 2]) / frame[2, 2]
                row = block[i, j]
                start, stop = _chord(c_row, limit - off_axis, frame[2, 2], len(row))
                # Along a row the place in the table is a parabola, built up by its differences.
                position = off_axis * scale + curvature * (start - c_row) ** 2
                rise = curvature * (2 * (start - c_row) + 1)
                for k in range(start, stop):
                    entry = int(position)
                    low, high = table[np.uint64(entry)], table[np.uint64(entry + 1)]
                    row[np.uint64(k)] += weight * (low + (position - entry) * (high - low))
                    position, rise = position + rise, rise + 2 * curvature


@compiled(fastmath=True, error_model="numpy")
def _moments(
    block: Array, coordinates: Array, kinds: Array, frame: Array, radii: Array, tables: Array
) -> tuple[Array, Array, Array]:
    """Σ block f(d) and Σ block f(d) d by site, and Σ block f(d) d ⊗ d; d is in grid steps."""
    zeroth, first, second = np.zeros(len(kinds)), np.zeros((len(kinds), 3)), np.zeros((3, 3))
    for site in range(len(kinds)):
        a, b, c = coordinates[site]
        table, limit = tables[kinds[site]], radii[kinds[site]] ** 2
        scale = (len(table) - 2) / limit
        curvature = scale * frame[2, 2] ** 2
        for i in range(*_chord(a, limit, frame[0, 0], block.shape[0])):
            x_squared = ((i - a) * frame[0, 0]) ** 2
            b_row = b - (i - a) * frame[0, 1] / frame[1, 1]
            for j in range(*_chord(b_row, limit - x_squared, frame[1, 1], block.shape[1])):
                off_axis = x_squared + ((j - b_row) * frame[1, 1]) ** 2
                c_row = c - ((i - a) * frame[0, 2] + (j - b) * frame[1, 2]) / frame[2, 2]
                row, plain, linear, square = block[i, j], 0.0, 0.0, 0.0
                start, stop = _chord(c_row, limit - off_axis, frame[2, 2], len(row))
                position = off_axis * scale + curvature * (start - c_row) ** 2
                rise, along = curvature * (2 * (start - c_row) + 1), start - c
                for k in range(start, stop):
                    entry = int(position)
                    low, high = table[np.uint64(entry)], table[np.uint64(entry + 1)]
                    value = row[np.uint64(k)] * (low + (position - entry) * (high - low))
                    plain += value
                    linear += value * along
                    square += value * along * along
                    position, rise, along = position + rise, rise + 2 * curvature, along + 1
                sums = ((i - a) * plain, (j - b) * plain, linear)
                for axis in range(3):
                    first[site, axis] += sums[axis]
                    second[0, axis] += (i - a) * sums[axis]
                    second[1, axis] += (j - b) * sums[axis]
                zeroth[site] += plain
                second[2, 2] += square
    second[2, 0], second[2, 1] = second[0, 2], second[1, 2]
    return zeroth, first, second


@compiled(fastmath=True, error_model="numpy")
def _chord(centre: float, radius_squared: float, step: float, length: int) -> tuple[int, int]:
    """The range of the indices below `length` that lie within a radius of `centre`."""
    half = math.sqrt(max(radius_squared, 0.0)) / step
    return max(math.ceil(centre - half), 0), min(math.floor(centre + half) + 1, length)
