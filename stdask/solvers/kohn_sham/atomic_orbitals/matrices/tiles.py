"""Compiled loops that lay out the functions' values Φ on one block, tile by tile.

A tile holds a row only for each function that reaches it, so products skip most of the zeros. A
block's members are counted from zero here. If `along` is an axis and not None, Φ holds the
functions' derivatives along that axis. Numba compiles the two cases apart.
"""

from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.compiled import inlined_loop, inner_loop
from stdask.lanes import Lanes, aligned_zeros, lane_min, load, store, zero_lanes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import (
    EDGE,
    TILE,
    TILE_SHAPE,
    Blocks,
    Chunk,
    tile_diameter,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import (
    BATCH,
    ROW_LENGTH,
    Scratch,
    Shapes,
    differentiate_harmonics,
    fill_harmonics,
    gradient_scratch,
    put_functions,
    put_slopes,
)

GROUP = 5
"""The products take so many of an atom's functions at once. It suits atoms of 5, 9, 13 or 18."""
TILES = EDGE**3 // TILE
"""The tiles of a block. They must be fewer than the 64 bits of a mask."""


def _points_by_tile() -> Array:
    """The three indices of each point of a block, as 3 × tiles × points."""
    split = [length for edge in TILE_SHAPE for length in (EDGE // edge, edge)]
    indices = np.indices([EDGE] * 3).reshape(3, *split).transpose(0, 1, 3, 5, 2, 4, 6)
    return np.ascontiguousarray(indices.reshape(3, TILES, TILE), np.uint32)


POINTS = _points_by_tile()


class Members(NamedTuple):
    """Where each member of the block lies, and which tiles it reaches."""

    centres: Array
    """x, y and z from the block's corner."""
    starts: Array
    """The number of the member's first function in the block, and then that of all functions."""
    tile_counts: Array
    tiles: Array
    """Members × tiles: a list of the tiles that each reaches."""
    pieces: Array
    """Members × tiles: the piece of the member's radial functions that each tile takes."""
    places: Array
    """Members × tiles: the member's first row of Φ on each tile."""
    heights: Array
    """Members × tiles: the number of its rows there."""
    masks: Array
    """Members × groups of functions: a bit for each tile on which the group has rows."""


class Partners(NamedTuple):
    """The members that share a tile with one member."""

    members: Array
    keys: Array
    """The key of the member's pair with each of them."""
    starts: Array
    """Where that pair's block starts among a matrix's values. Without a pair, it is their end."""
    widths: Array
    """The length of the block's rows, or zero without a pair."""


class Workspace(NamedTuple):
    """The work arrays of one thread, for one block of points at a time."""

    scratch: Scratch
    members: Members
    points: Array
    """x, y and z of a tile's points, from its middle."""
    middles: Array
    """x, y and z of each tile's middle, from the block's corner. They are in double precision."""
    functions: Array
    """Φ: rows of one function on one tile. Each tile has room for all functions."""
    numbers: Array
    """The number of each row's function in the block."""
    firsts: Array
    """Each tile's first row."""
    ends: Array
    """The row after each tile's last."""
    rows: Array
    """A row for each of one member's functions, on a batch of tiles."""
    sums: Array
    strip: Array
    """One member's rows of a matrix among the block's functions."""
    partners: Partners
    weighted: Array
    """Tiles × functions × points: V Φ for one group of functions."""
    potential: Array
    density: Array

    @classmethod
    def of(cls, chunk: Chunk, shapes: Shapes) -> "Workspace":
        assert tile_diameter(chunk.pairs.centres.grid) < shapes.diameter + 1e-9
        dtype, count, height = shapes.dtype, chunk.most_members, shapes.sizes.max() + GROUP
        room = chunk.most_functions + GROUP | 1
        positions = np.tensordot(chunk.blocks.steps, POINTS, (0, 0))
        points, middles = aligned_zeros((3, TILE), dtype), positions.mean(axis=2)
        points[:] = positions[:, 0] - middles[:, :1]
        tiles, pieces, places, heights = np.zeros((4, count, TILES), np.uint32)
        members = Members(
            np.zeros((count, 3)),
            np.zeros(count + 1, int),
            np.zeros(count, int),
            tiles,
            pieces,
            places,
            heights,
            np.zeros((count, height // GROUP), np.int64),
        )
        return cls(
            Scratch.of(dtype),
            members,
            points,
            middles,
            aligned_zeros((TILES * room, TILE), dtype),
            np.zeros(TILES * room, np.uint32),
            room * np.arange(TILES),
            np.zeros(TILES, int),
            aligned_zeros((height, ROW_LENGTH), dtype),
            gradient_scratch(dtype),
            np.zeros((height, room + TILE), dtype),
            Partners(*np.zeros((4, count), int)),
            aligned_zeros((TILES, GROUP, TILE), dtype),
            aligned_zeros((TILES, TILE), dtype),
            aligned_zeros((TILES, TILE), dtype),
        )


@inner_loop
def evaluate(
    block: int, multiple: int, blocks: Blocks, shapes: Shapes, work: Workspace, along: int | None
) -> int:
    """Fill Φ, and count the members. One's rows on a tile are all, or a `multiple` of this."""
    members, first, zero = work.members, blocks.starts[block], zero_lanes(work.rows, TILE)
    for tile in range(TILES):
        work.ends[tile] = work.firsts[tile]
    for member in range(blocks.starts[block + 1] - first):
        kind, shells = blocks.kinds[blocks.sites[first + member]], blocks.shells[first + member]
        _place(block, member, multiple, blocks, shapes, work)
        for start in range(0, members.tile_counts[member], BATCH):
            count = look_from(member, start, kind, shells, shapes, work, along)
            if along is None:
                put_functions(work.rows, kind, shells, count, shapes, work.scratch)
            else:
                put_slopes(along, work.rows, kind, shells, count, shapes, work.scratch)
            for slot in range(count // TILE):
                place = members.places[member, members.tiles[member, start + slot]]
                # The next member overwrites the rows that do not reach this tile.
                for row in range(members.starts[member + 1] - members.starts[member]):
                    values = load(zero, work.rows, (row, slot * TILE))
                    store(values, work.functions, (place + row, 0))
                    work.numbers[np.uint64(place + row)] = members.starts[member] + row
    return int(blocks.starts[block + 1] - first)


@inner_loop
def look_from(
    member: int,
    start: int,
    kind: int,
    shells: int,
    shapes: Shapes,
    work: Workspace,
    along: int | None,
) -> int:
    """Fill the scratch for a batch of a member's tiles, from `start` on. Returns its points."""
    members, scratch = work.members, work.scratch
    slots = min(BATCH, members.tile_counts[member] - start)
    for slot in range(slots):
        tile = members.tiles[member, start + slot]
        scratch.pieces[slot] = members.pieces[member, tile]
        for row, values in enumerate(_offsets(member, tile, work)):
            store(values, scratch.offsets, (row, slot * TILE))
    degree = shapes.degrees[shapes.first_shells[kind] + shells - 1]
    fill_harmonics(degree, slots * TILE, shapes, scratch)
    if along is not None:
        differentiate_harmonics(along, degree, slots * TILE, shapes, scratch)
    return int(slots * TILE)


@inner_loop
def take_potential(block: int, blocks: Blocks, potential: Array, work: Workspace) -> None:
    """Copy the potential on the block into `work.potential`, with zeros beyond the block's end."""
    x, y, z, a, b, c = _corner(block, blocks)
    for tile in range(TILES):
        for p in range(TILE):
            i, j, k = POINTS[0, tile, p], POINTS[1, tile, p], POINTS[2, tile, p]
            is_inside = i < a and j < b and k < c
            work.potential[tile, p] = potential[x + i, y + j, z + k] if is_inside else 0


@inner_loop
def give_density(
    block: int, blocks: Blocks, work: Workspace, factor: float, density: Array
) -> None:
    """Add `factor` times `work.density` on the block's points, and clear it."""
    x, y, z, a, b, c = _corner(block, blocks)
    for tile in range(TILES):
        for p in range(TILE):
            i, j, k = POINTS[0, tile, p], POINTS[1, tile, p], POINTS[2, tile, p]
            if i < a and j < b and k < c:
                density[x + i, y + j, z + k] += factor * work.density[tile, p]
            work.density[tile, p] = 0


@inner_loop
def _place(
    block: int, member: int, multiple: int, blocks: Blocks, shapes: Shapes, work: Workspace
) -> None:
    """Fill a member's entries in `work.members`, and make room for its rows on the tiles."""
    members, index = work.members, blocks.starts[block] + member
    site, (_, _, _, a, b, c) = blocks.sites[index], _corner(block, blocks)
    for axis in range(3):
        centre = 0.0
        for edge in range(3):
            steps = blocks.coordinates[site, edge] - blocks.corners[block, 0, edge]
            centre += steps * blocks.steps[edge, axis]
        members.centres[member, axis] = centre
    kind, shells, count = blocks.kinds[site], blocks.shells[index], 0
    size = _functions_within(0.0, kind, shells, shapes)
    members.starts[member + 1] = members.starts[member] + size
    for group in range(members.masks.shape[1]):
        members.masks[member, group] = 0
    for tile in range(TILES):
        if POINTS[0, tile, 0] >= a or POINTS[1, tile, 0] >= b or POINTS[2, tile, 0] >= c:
            continue
        least = lane_min(_offsets(member, tile, work)[3])
        height = _functions_within(least, kind, shells, shapes)
        height = min((height + multiple - 1) // multiple * multiple, size)
        members.tiles[member, count], count = tile, count + (height > 0)
        members.pieces[member, tile] = np.sqrt(least) * shapes.scales[kind]
        members.places[member, tile], members.heights[member, tile] = work.ends[tile], height
        work.ends[tile] += height
        for group in range((size + GROUP - 1) // GROUP):
            members.masks[member, group] |= np.int64(height > group * GROUP) << tile
    members.tile_counts[member] = count


@inlined_loop
def _functions_within(square: float, kind: int, shells: int, shapes: Shapes) -> int:
    """The number of an atom's functions up to the last of `shells` that reaches r² = `square`."""
    count = reaching = 0
    for shell in range(shapes.first_shells[kind], shapes.first_shells[kind] + shells):
        count += 2 * shapes.degrees[np.uint64(shell)] + 1
        reaching = max(reaching, count * (square < shapes.limits[np.uint64(shell)]))
    return reaching


@inlined_loop
def _offsets(member: int, tile: int, work: Workspace) -> tuple[Lanes, ...]:
    """x, y, z and r² of a tile's points, as seen from a member.

    Only short distances are rounded: rounding the atom's place in the block would change its force.
    """
    zero, centres = zero_lanes(work.points, TILE), work.members.centres
    x = load(zero, work.points, (0, 0)) + (work.middles[0, tile] - centres[member, 0])
    y = load(zero, work.points, (1, 0)) + (work.middles[1, tile] - centres[member, 1])
    z = load(zero, work.points, (2, 0)) + (work.middles[2, tile] - centres[member, 2])
    return x, y, z, x * x + y * y + z * z


@inlined_loop
def _corner(block: int, blocks: Blocks) -> tuple[int, ...]:
    """The block's first point, and its lengths."""
    box = blocks.corners[block]
    return box[0, 0], box[0, 1], box[0, 2], box[1, 0], box[1, 1], box[1, 2]
