"""Sums of spherical functions around the atoms, on one chunk of the grid at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from stdask.arrays import Array, Region
from stdask.compiled import inlined_loop, inner_loop, outer_loop
from stdask.lanes import aligned_zeros, lane_sum, load, load_rows, store, where_less, zero_lanes
from stdask.system.grid import Grid

_PIECES = 8192  # cubics in a radial table: 256 KiB, which stays in the cache
# Each cubic passes through its function at these fractions of its piece, the extrema of T₃.
_NODES = np.array([0, 0.25, 0.75, 1])
_LANES = 8  # points of a row that the loops take at once
_STEPS = np.arange(float(_LANES))
_COLUMN_POINTS = 16  # sites are visited in columns this many points wide, to reuse cached points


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
    """One spherical function for each kind of atom, as cubics in even pieces of r²."""

    radii: Array
    tables: Array
    """Kinds × pieces × 4: the coefficients of 1, t, t² and t³, for t from 0 to 1."""

    @classmethod
    def tabulate(
        cls, functions: Sequence[Callable[[Array], Array]], radii: Sequence[float]
    ) -> "Profiles":
        # A function may end in a small step, which must not count as a slope.
        fractions = np.minimum(np.sqrt((np.arange(_PIECES)[:, None] + _NODES) / _PIECES), 1 - 1e-14)
        fit, tables = np.linalg.inv(np.vander(_NODES, increasing=True)).T, _tables(len(radii))
        for table, function, radius in zip(tables, functions, radii, strict=True):
            table[1:-1] = function(radius * fractions.ravel()).reshape(fractions.shape) @ fit
            table[-1] = table[-2].sum(), table[-2] @ range(4), 0, 0
        return cls(np.array(radii, dtype=float), tables)

    @cached_property
    def slopes(self) -> "Profiles":
        """The profiles of f′(r)/r, which is twice the derivative of f by r²."""
        tables, pieces_per_area = _tables(len(self.radii)), _PIECES / self.radii[:, None, None] ** 2
        tables[..., :3] = self.tables[..., 1:] * [1, 2, 3] * (2 * pieces_per_area)
        return Profiles(self.radii, tables)

    @cached_property
    def straightened(self) -> "Profiles":
        """The profiles with a straight line in each piece."""
        ends, tables = self.tables[:, 1:, 0].copy(), _tables(len(self.radii))
        # A line errs to one side of a curve. This removes that bias from integrals.
        ends[:, 1:-1] -= np.diff(ends, 2) / 12
        tables[:, 1:, 0], tables[:, 1:-1, 1] = ends, np.diff(ends)
        return Profiles(self.radii, tables)


def _tables(kinds: int) -> Array:
    """Empty tables. The first row stays zero, and the last is for a point right at the radius."""
    return aligned_zeros((kinds, _PIECES + 2, 4), np.dtype(float))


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
    block = _padded_zeros([part.stop - part.start for part in region])
    weights = np.ones(len(sites.kinds)) if weights is None else np.array(weights, float)
    _add_profiles(block, _Spheres.of(region, sites, grid, profiles), _Disc.on(block), weights)
    return block


def forces_and_virial(
    block: Array, region: Region, sites: Sites, grid: Grid, profiles: Profiles
) -> tuple[Array, Array]:
    """−∫ block ∂f/∂R_a for each site, and ∫ block ∂f/∂ε, for f = Σ_a f_a(|r − R_a|)."""
    _, first, second = _moments(block, _Spheres.of(region, sites, grid, profiles.slopes))
    steps, volume = grid.steps, grid.point_volume
    return volume * first @ steps, volume * steps.T @ second @ steps


def overlaps(
    block: Array, region: Region, sites: Sites, grid: Grid, profiles: Profiles
) -> tuple[Array, Array]:
    """The atom a of each site, and the overlap ∫ block f_a(|r − R_a|) with its profile f_a."""
    sums, _, _ = _moments(block, _Spheres.of(region, sites, grid, profiles))
    return sites.atoms, grid.point_volume * sums


class _Spheres(NamedTuple):
    """Sites with their profiles, as the compiled loops take them."""

    order: Array
    """An order of the sites that suits the CPU's cache."""
    coordinates: Array
    """Each site's place within the block."""
    kinds: Array
    frame: Array
    """The grid's steps, rotated into a triangular matrix: the last moves along one axis only."""
    radii: Array
    tables: Array

    @classmethod
    def of(cls, region: Region, sites: Sites, grid: Grid, profiles: Profiles) -> "_Spheres":
        coordinates = np.ascontiguousarray(sites.coordinates - [p.start for p in region], float)
        order = np.lexsort((coordinates[:, 2], *(coordinates[:, 1::-1].T // _COLUMN_POINTS)))
        frame = np.linalg.cholesky((grid.steps @ grid.steps.T)[::-1, ::-1])[::-1, ::-1].copy()
        return cls(
            order, coordinates, np.array(sites.kinds), frame, profiles.radii, profiles.tables
        )


class _Disc(NamedTuple):
    """The points of one plane that a site reaches, in runs of `_LANES` along the last axis."""

    starts: Array
    """The j and k at which each run starts."""
    values: Array
    """The profile on the runs' points, and zero on those that lie beyond its end or the block's."""
    pieces: Array

    @classmethod
    def on(cls, block: Array) -> "_Disc":
        runs = block.shape[1] * math.ceil(block.shape[2] / _LANES)
        values = aligned_zeros((runs * _LANES,), block.dtype)
        return cls(np.zeros((runs, 2), int), values, np.zeros(runs * _LANES, np.int32))


def _padded_zeros(shape: Sequence[int]) -> Array:
    """A block with spare memory after it, as a run may reach beyond the last row."""
    size = math.prod(shape)
    return np.zeros(size + _LANES)[:size].reshape(shape)


def _moments(block: Array, spheres: _Spheres) -> tuple[Array, Array, Array]:
    """Σ block f(d) and Σ block f(d) d by site, and Σ block f(d) d ⊗ d; d is in grid steps."""
    padded, count = _padded_zeros(block.shape), len(spheres.kinds)
    padded[...], sums = block, (np.zeros(count), np.zeros((count, 3)), np.zeros((3, 3)))
    _put_moments(padded, spheres, _Disc.on(padded), *sums)
    return sums


@outer_loop
def _add_profiles(block: Array, spheres: _Spheres, disc: _Disc, weights: Array) -> None:
    zero = zero_lanes(block, _LANES)
    for site in spheres.order:
        for i in range(*_planes(site, spheres, len(block))):
            for run in range(_fill_disc(site, i, block, spheres, disc)):
                place = i, disc.starts[run, 0], disc.starts[run, 1]
                values = weights[site] * load(zero, disc.values, run * _LANES)
                store(load(zero, block, place) + values, block, place)


@outer_loop
def _put_moments(
    block: Array, spheres: _Spheres, disc: _Disc, zeroth: Array, first: Array, second: Array
) -> None:
    xx = xy = xz = yy = yz = zz = zero = zero_lanes(block, _LANES)
    for site in spheres.order:
        a, b, c = spheres.coordinates[site]
        total = by_x = by_y = by_z = zero
        for i in range(*_planes(site, spheres, len(block))):
            x, plain, plain_y, plain_z = i - a, zero, zero, zero
            for run in range(_fill_disc(site, i, block, spheres, disc)):
                j, k = disc.starts[run, 0], disc.starts[run, 1]
                y, z = j - b, load(zero, _STEPS, 0) + (k - c)
                values = load(zero, disc.values, run * _LANES) * load(zero, block, (i, j, k))
                plain, plain_y, plain_z = plain + values, plain_y + values * y, plain_z + values * z
                yy, yz, zz = yy + values * y * y, yz + values * y * z, zz + values * z * z
            total, by_x, by_y, by_z = (
                total + plain,
                by_x + x * plain,
                by_y + plain_y,
                by_z + plain_z,
            )
            xx, xy, xz = xx + x * x * plain, xy + x * plain_y, xz + x * plain_z
        zeroth[site] = lane_sum(total)
        for axis, lanes in enumerate((by_x, by_y, by_z)):
            first[site, axis] = lane_sum(lanes)
    for index, lanes in enumerate((xx, xy, xz, xy, yy, yz, xz, yz, zz)):
        second[index // 3, index % 3] = lane_sum(lanes)


@inner_loop
def _fill_disc(site: int, i: int, block: Array, spheres: _Spheres, disc: _Disc) -> int:
    """Fill the disc for a site on the block's plane i. Returns the number of runs.

    Three short loops are much faster than one, in which each run would wait for its table rows.
    """
    (a, b, c), frame, kind = spheres.coordinates[site], spheres.frame, spheres.kinds[site]
    zero, limit, runs = zero_lanes(block, _LANES), spheres.radii[kind] ** 2, 0
    x_squared, scale = ((i - a) * frame[0, 0]) ** 2, _PIECES / limit
    b_row, curvature = b - (i - a) * frame[0, 1] / frame[1, 1], scale * frame[2, 2] ** 2
    for j in range(*_chord(b_row, limit - x_squared, frame[1, 1], block.shape[1])):
        off_axis = x_squared + ((j - b_row) * frame[1, 1]) ** 2
        c_row = c - ((i - a) * frame[0, 2] + (j - b) * frame[1, 2]) / frame[2, 2]
        start, stop = _chord(c_row, limit - off_axis, frame[2, 2], block.shape[2])
        for k in range(start, stop, _LANES):
            points = load(zero, _STEPS, 0) + k
            # A place counts from the table's second row, as its first is zero.
            places = 1 + off_axis * scale + curvature * (points - c_row) * (points - c_row)
            store(where_less(points, stop, places), disc.values, runs * _LANES)
            disc.starts[np.uint64(runs), 0], disc.starts[np.uint64(runs), 1] = j, k
            runs += 1
    for p in range(runs * _LANES):
        disc.pieces[p] = piece = np.int32(disc.values[p])
        disc.values[p] -= piece
    for p in range(0, runs * _LANES, _LANES):
        t = load(zero, disc.values, p)
        constant, linear, square, cube = load_rows(zero, spheres.tables[kind], disc.pieces, p)
        store(constant + t * (linear + t * (square + t * cube)), disc.values, p)
    return runs


@inlined_loop
def _planes(site: int, spheres: _Spheres, count: int) -> tuple[int, int]:
    """The range of the planes along the first axis that a site reaches."""
    limit = spheres.radii[spheres.kinds[site]] ** 2
    planes: tuple[int, int] = _chord(
        spheres.coordinates[site, 0], limit, spheres.frame[0, 0], count
    )
    return planes


@inlined_loop
def _chord(centre: float, radius_squared: float, step: float, length: int) -> tuple[int, int]:
    """The range of the indices below `length` that lie within a radius of `centre`."""
    half = math.sqrt(max(radius_squared, 0.0)) / step
    return max(math.ceil(centre - half), 0), min(math.floor(centre + half) + 1, length)
