"""Compiled loops over a chunk's blocks, each around one matrix product of the functions' values Φ.

The potential's matrix is Φ diag(V) Φᵀ, and the density the column sums of Φ ∘ (P Φ). Both are
symmetric, so half of each is enough. The sums for a group of five functions stay in registers.

If `along` is an axis and not None, Φ holds the functions' derivatives along that axis. The three
axes add up to 2τ, and to the matrix of −∇·V∇.
"""

import numpy as np

from stdask.arrays import Array
from stdask.compiled import inlined_loop, inner_loop, outer_loop
from stdask.lanes import (
    HAS_AVX512,
    Lanes,
    lane_sum,
    load,
    lowest_bit,
    store,
    where_less,
    zero_lanes,
    zero_registers,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import TILE, Blocks
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import (
    BATCH,
    Shapes,
    weighted_curvature,
    weighted_gradient,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.tiles import (
    GROUP,
    Workspace,
    evaluate,
    give_density,
    look_from,
    take_potential,
)

COPIED = 8
"""The values of P are copied so many at a time. A row of zeros and so many more must follow."""
# The sums of so many rows of the potential's matrix with a group fit into the registers.
_ROWS = GROUP if HAS_AVX512 else 3

Five = tuple[Lanes, ...]
"""Lanes, or else a number, for each function of a group."""


@outer_loop
def add_potential(
    first: int,
    stop: int,
    blocks: Blocks,
    shapes: Shapes,
    work: Workspace,
    along: int | None,
    potential: Array,
    values: Array,
) -> None:
    """Add Σ_p φ_i V φ_j to one of the blocks (i, j) and (j, i); an atom's own gets half of it."""
    starts = work.members.starts
    for block in range(first, stop):
        take_potential(block, blocks, potential, work)
        for member in range(evaluate(block, GROUP, blocks, shapes, work, along)):
            partners = _find_partners(block, member, member + 1, blocks, shapes, work)
            for row in range(0, starts[member + 1] - starts[member], _ROWS):
                _add_rows(member, row, partners, work, values)


@outer_loop
def add_density(
    first: int,
    stop: int,
    blocks: Blocks,
    shapes: Shapes,
    work: Workspace,
    along: int | None,
    values: Array,
    density: Array,
) -> None:
    """Add Σ φ_i P_ij φ_j on the blocks' points."""
    members = work.members
    for block in range(first, stop):
        for member in range(evaluate(block, 1, blocks, shapes, work, along)):
            partners = _find_partners(block, member, member + 1, blocks, shapes, work)
            _fill_strip(member, partners, work, values)
            start, end = members.starts[member], members.starts[member + 1]
            for row in range(end - start):
                for column in range(start, end):
                    work.strip[row, column] *= 0.5
            for index in range(members.tile_counts[member]):
                tile = members.tiles[member, index]
                last = members.places[member, tile] + members.heights[member, tile]
                _multiply(member, tile, np.int64(last), 0, work)
        give_density(block, blocks, work, 2.0, density)


@outer_loop
def add_forces(
    first: int,
    stop: int,
    blocks: Blocks,
    shapes: Shapes,
    work: Workspace,
    along: int | None,
    values: Array,
    potential: Array,
    density: Array,
    moments: Array,
) -> None:
    """For each site, add Σ_p g ⊗ (r − R, 1), where g = V Σ_i ∇φ_i (P Φ)_i over its functions.

    P need not be symmetric: the sums of an atom come from its own rows. Unless `density` is
    empty, it gets what `add_density` would add.
    """
    members, rows, scratch, sums = work.members, work.rows, work.scratch, work.sums
    for block in range(first, stop):
        take_potential(block, blocks, potential, work)
        present = evaluate(block, 1, blocks, shapes, work, along)
        for member in range(present):
            partners = _find_partners(block, member, present, blocks, shapes, work)
            _fill_strip(member, partners, work, values)
            index = blocks.starts[block] + member
            site, shells = blocks.sites[index], blocks.shells[index]
            kind = blocks.kinds[site]
            for start in range(0, members.tile_counts[member], BATCH):
                count = look_from(member, start, kind, shells, shapes, work, along)
                for slot in range(count // TILE):
                    tile = members.tiles[member, start + slot]
                    _multiply(member, tile, work.ends[tile], slot * TILE, work)
                if along is None:
                    weighted_gradient(rows, kind, shells, count, shapes, scratch, sums)
                else:
                    weighted_curvature(along, rows, kind, shells, count, shapes, scratch, sums)
                _add_moments(member, start, count, work, moments[site])
        if len(density):
            give_density(block, blocks, work, 1.0, density)


@inner_loop
def _add_rows(member: int, row: int, partners: int, work: Workspace, values: Array) -> None:
    """Add the matrix elements between a member's rows from `row` on and `work.partners`."""
    members, zero = work.members, zero_lanes(work.functions, TILE)
    for slot in range(members.tile_counts[member]):
        tile = members.tiles[member, slot]
        potential, place = load(zero, work.potential, (tile, 0)), members.places[member, tile]
        if members.masks[member, row // GROUP] >> tile & 1:
            for i in range(_ROWS):
                function = load(zero, work.functions, (place + row + i, 0))
                # Beyond the member's rows on this tile lie those of the next member.
                function = where_less(row + i, members.heights[member, tile], function)
                store(potential * function, work.weighted, (tile, i, 0))
    height = min(members.starts[member + 1] - members.starts[member] - row, _ROWS)
    for index in range(partners):
        partner, width = work.partners.members[index], work.partners.widths[index]
        size, share = members.starts[partner + 1] - members.starts[partner], 1.0
        if partner == member:
            share = 0.5
        for column in range(0, min(size, width), GROUP):
            mask = members.masks[member, row // GROUP] & members.masks[partner, column // GROUP]
            if not mask:
                continue
            start = work.partners.starts[index] + row * width + column
            for i, sums in enumerate(_overlaps(mask, partner, column, work)):
                for j in range(GROUP):
                    if i < height and j < size - column:
                        values[np.uint64(start + i * width + j)] += share * lane_sum(sums[j])


@inlined_loop
def _overlaps(mask: int, partner: int, column: int, work: Workspace) -> tuple[Five, ...]:
    """Σ_p `work.weighted`_i φ_j on the tiles of `mask`, for a partner's group at `column`."""
    zero, weighted, functions = zero_registers(work.functions, 1), work.weighted, work.functions
    a = b = c = d = e = (zero, zero, zero, zero, zero)
    while mask:
        tile, mask = lowest_bit(mask), mask & (mask - 1)
        place = work.members.places[np.uint64(partner), np.uint64(tile)] + column
        for p in range(0, TILE, len(zero)):
            others = _load_five(zero, functions, place, p)
            a = _plus(a, others, load(zero, weighted, (tile, 0, p)))
            b = _plus(b, others, load(zero, weighted, (tile, 1, p)))
            c = _plus(c, others, load(zero, weighted, (tile, 2, p)))
            if _ROWS > 3:
                d = _plus(d, others, load(zero, weighted, (tile, 3, p)))
                e = _plus(e, others, load(zero, weighted, (tile, 4, p)))
    return a, b, c, d, e


@inner_loop
def _multiply(member: int, tile: int, stop: int, at: int, work: Workspace) -> None:
    """Put the strip times the tile's rows before `stop` into the columns of `work.rows` from `at`.

    That is the member's P Φ, and its share of the density goes to `work.density`.
    """
    zero, strip, functions = zero_registers(work.functions, 2), work.strip, work.functions
    place, height = work.members.places[member, tile], work.members.heights[member, tile]
    for p in range(0, TILE, len(zero)):
        for i in range(0, height, GROUP):
            sums: Five = (zero, zero, zero, zero, zero)
            for row in range(work.firsts[tile], stop):
                j = work.numbers[np.uint64(row)]
                factors = (
                    strip[i, j],
                    strip[i + 1, j],
                    strip[i + 2, j],
                    strip[i + 3, j],
                    strip[i + 4, j],
                )
                sums = _plus(sums, factors, load(zero, functions, (row, p)))
            for k in range(GROUP):
                store(sums[k], work.rows, (i + k, at + p))
        density = zero
        for i in range(height):
            density += load(zero, functions, (place + i, p)) * load(zero, work.rows, (i, at + p))
        store(density + load(zero, work.density, (tile, p)), work.density, (tile, p))


@inner_loop
def _add_moments(member: int, start: int, count: int, work: Workspace, moments: Array) -> None:
    """Add Σ_p V g ⊗ (r − R, 1) over a batch of tiles, for the g in the last rows of `work.sums`."""
    zero, offsets = zero_lanes(work.sums, TILE), work.scratch.offsets
    for axis in range(3):
        plain = along_x = along_y = along_z = zero
        for p in range(0, count, TILE):
            g = load(zero, work.potential, (work.members.tiles[member, start + p // TILE], 0))
            g *= load(zero, work.sums, (len(work.sums) - 3 + axis, p))
            plain += g
            along_x += g * load(zero, offsets, (0, p))
            along_y += g * load(zero, offsets, (1, p))
            along_z += g * load(zero, offsets, (2, p))
        for column, lanes in enumerate((along_x, along_y, along_z, plain)):
            moments[axis, column] += lane_sum(lanes)


@inner_loop
def _fill_strip(member: int, partners: int, work: Workspace, values: Array) -> None:
    """Copy a member's rows of a sparse matrix into the strip, for so many of `work.partners`."""
    starts, zero = work.members.starts, zero_lanes(values, COPIED)
    for index in range(partners):
        partner, width = work.partners.members[index], work.partners.widths[index]
        # A copy may run over the partner's last column, before the next partner is written.
        for column in range(0, starts[partner + 1] - starts[partner], COPIED):
            for row in range(starts[member + 1] - starts[member]):
                copy = load(zero, values, work.partners.starts[index] + row * width + column)
                store(copy, work.strip, (row, starts[partner] + column))


@inner_loop
def _find_partners(
    block: int, member: int, stop: int, blocks: Blocks, shapes: Shapes, work: Workspace
) -> int:
    """Fill `work.partners` from the members before `stop`, and return their number."""
    sites, masks, count = blocks.sites[blocks.starts[block] :], work.members.masks, 0
    partners, keys, starts, widths = work.partners
    for other in range(stop):
        partners[count], starts[count] = other, 0
        keys[count] = blocks.first_keys[sites[member]] + blocks.second_keys[sites[other]]
        count += masks[member, 0] & masks[other, 0] != 0
    # All keys are bisected together, with no branch to mispredict as in `searchsorted`.
    length = len(blocks.keys)
    while length > 1:
        half = length >> 1
        for index in range(count):
            starts[index] += half * (blocks.keys[np.uint64(starts[index] + half)] <= keys[index])
        length -= half
    for index in range(count):
        # Two atoms may reach a tile, and yet not each other.
        pair = starts[index] if blocks.keys[starts[index]] == keys[index] else -1
        starts[index] = blocks.pair_starts[pair]
        widths[index] = shapes.sizes[blocks.kinds[sites[partners[index]]]] * (pair >= 0)
    return count


@inlined_loop
def _load_five(like: Lanes, rows: Array, row: int, p: int) -> Five:
    return (
        load(like, rows, (row, p)),
        load(like, rows, (row + 1, p)),
        load(like, rows, (row + 2, p)),
        load(like, rows, (row + 3, p)),
        load(like, rows, (row + 4, p)),
    )


@inlined_loop
def _plus(sums: Five, factors: Five, lanes: Lanes) -> Five:
    return (
        sums[0] + factors[0] * lanes,
        sums[1] + factors[1] * lanes,
        sums[2] + factors[2] * lanes,
        sums[3] + factors[3] * lanes,
        sums[4] + factors[4] * lanes,
    )
