"""A chunk, cut into small blocks of points, with the atoms that reach each. Vacuum has no block."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Region
from stdask.bases.basis import Basis
from stdask.compiled import compiled
from stdask.parallel.layout import split_evenly
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres, Extent, Pairs
from stdask.system.grid import Grid
from stdask.system.superposition import Sites

EDGE = 12
"""A block's edge in points. Larger blocks overflow the cache, and smaller ones copy more."""
TILE_SHAPE = (4, 4, 2)
TILE = math.prod(TILE_SHAPE)
"""The points of a tile: the part of a block on which a function is either computed or left out."""


def tile_diameter(grid: Grid) -> float:
    """The longest distance between two points of a tile, in bohr."""
    diagonals = list(product(*((1 - points, points - 1) for points in TILE_SHAPE))) @ grid.steps
    return float(np.linalg.norm(diagonals, axis=1).max())


class Blocks(NamedTuple):
    """A chunk's small blocks of points, for the compiled loops. A member is a site in a block."""

    corners: Array
    """Blocks × 2 × 3: the first point of each in the chunk, and its lengths."""
    starts: Array
    """Where each block's members start, and then the number of all members."""
    sites: Array
    """The site of each member."""
    shells: Array
    """How many of each member's first shells reach its block."""
    coordinates: Array
    """Each site's place, in grid steps from the chunk's corner. Its kind and keys follow."""
    kinds: Array
    first_keys: Array
    second_keys: Array
    steps: Array
    keys: Array
    pair_starts: Array


@dataclass(frozen=True, eq=False)
class Chunk:
    """A region of the grid in small blocks of points, with the pairs of atoms that meet in it."""

    blocks: Blocks
    pairs: Pairs
    atoms: Array
    """The atom of each site."""
    most_members: int
    most_functions: int
    """The most members, and the most functions, of any one block."""

    @classmethod
    def of(
        cls,
        sites: Sites,
        region: Region,
        centres: Centres,
        bases: Sequence[Basis],
        wanted: Array | None = None,
    ) -> "Chunk":
        """The region's blocks, or only those that hold one of the points flagged in `wanted`."""
        edges = list(map(_edges, region, TILE_SHAPE))
        sites = sites[np.lexsort((sites.atoms, sites.kinds))]
        coordinates, grid = sites.coordinates - [part.start for part in region], centres.grid
        reaches = np.zeros((len(bases), max(len(basis.shells) for basis in bases)))
        for row, basis in zip(reaches, bases, strict=True):
            radii = [shell.radius for shell in reversed(basis.shells)]
            row[: len(radii)] = np.maximum.accumulate(radii)[::-1]
        table = _members(coordinates, sites.kinds, reaches, *edges, grid.steps, grid.plane_spacing)
        if wanted is not None:
            for axis, planes in enumerate(edges):
                wanted = np.logical_or.reduceat(wanted, planes[:-1], axis)
            table = table[np.ravel(wanted)[table[:, 0]]]
        numbers, members, shells = table[np.argsort(table[:, 0], kind="stable")].T
        numbers, starts = np.unique(numbers, return_index=True)
        used, members = np.unique(members, return_inverse=True)
        sites = sites[used]

        places = np.unravel_index(numbers, [len(axis) - 1 for axis in edges])
        corners = np.array(
            [(e[at], e[at + 1] - e[at]) for e, at in zip(edges, places, strict=True)]
        )
        extent = Extent(np.array([len(basis) for basis in bases]), reaches[:, 0])
        pairs = Pairs.among(centres, (sites, sites), extent, extent)
        starts = np.append(starts, len(members))
        blocks = Blocks(
            np.ascontiguousarray(corners.T),
            starts,
            members,
            np.ascontiguousarray(shells),
            coordinates[used],
            sites.kinds,
            *centres.half_keys(sites),
            grid.steps,
            pairs.keys,
            pairs.starts,
        )
        functions = np.diff(np.append(0, np.cumsum(extent.sizes[sites.kinds[members]]))[starts])
        most = (int(counts.max(initial=0)) for counts in (np.diff(starts), functions))
        return cls(blocks, pairs, sites.atoms, *most)


def _edges(part: slice, tile_edge: int) -> Array:
    """Where the blocks start along one axis, and then its end. Only the last tile may be cut."""
    points = part.stop - part.start
    tiles = split_evenly(math.ceil(points / tile_edge), math.ceil(points / EDGE))
    return np.minimum(tile_edge * np.cumsum([0, *tiles]), points)


@compiled(fastmath=True)
def _members(
    coordinates: Array,
    kinds: Array,
    reaches: Array,
    xs: Array,
    ys: Array,
    zs: Array,
    steps: Array,
    plane_spacing: Array,
) -> Array:
    """Rows of a block's number, a site, and how many of its shells reach a point of the block."""
    rows, count, metric = np.empty((1024, 3), np.int64), 0, np.zeros((3, 3))
    for a in range(3):
        for b in range(3):
            metric[a, b] = np.sum(steps[a] * steps[b])
    for site in range(len(kinds)):
        centre, reach = coordinates[site], reaches[kinds[site]]
        spans = reach[0] / plane_spacing
        for i in range(*_crossed(xs, centre[0], spans[0])):
            for j in range(*_crossed(ys, centre[1], spans[1])):
                for k in range(*_crossed(zs, centre[2], spans[2])):
                    low, high = (xs[i], ys[j], zs[k]), (xs[i + 1], ys[j + 1], zs[k + 1])
                    squared = _least_square(centre, low, high, metric)
                    if squared >= reach[0] ** 2:
                        continue
                    if count == len(rows):
                        rows = np.concatenate((rows, rows))
                    rows[count, 0] = (i * (len(ys) - 1) + j) * (len(zs) - 1) + k
                    rows[count, 1], rows[count, 2] = site, np.sum(reach * reach > squared)
                    count += 1
    return rows[:count]


@compiled()
def _crossed(edges: Array, centre: float, span: float) -> tuple[int, int]:
    """The range of the blocks along one axis that lie within `span` of `centre`."""
    first = np.searchsorted(edges, centre - span, "right") - 1
    stop = np.searchsorted(edges, centre + span, "right")
    return max(int(first), 0), min(int(stop), len(edges) - 1)


@compiled(fastmath=True)
def _least_square(
    centre: Array, low: tuple[int, ...], high: tuple[int, ...], metric: Array
) -> float:
    """The squared distance to the nearest of a block's lines along the last axis."""
    least = 1e30
    for i in range(low[0], high[0]):
        for j in range(low[1], high[1]):
            x, y = i - centre[0], j - centre[1]
            mixed = x * metric[0, 2] + y * metric[1, 2]
            z = min(max(-mixed / metric[2, 2], low[2] - centre[2]), high[2] - 1 - centre[2])
            across = x * x * metric[0, 0] + 2 * x * y * metric[0, 1] + y * y * metric[1, 1]
            least = min(least, across + 2 * z * mixed + z * z * metric[2, 2])
    return least
