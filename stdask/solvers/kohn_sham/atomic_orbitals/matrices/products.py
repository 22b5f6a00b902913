"""Compiled loops over a chunk's blocks, each around one matrix product of the functions' values Φ.

The potential's matrix is Φ diag(V) Φᵀ, and the density the column sums of Φ ∘ (P Φ). Both are
symmetric, so BLAS does half of each. It sees every array transposed, as Fortran does.

If `along` is an axis and not None, Φ holds the functions' derivatives along that axis. The three
axes add up to 2τ, and to the matrix of −∇·V∇. Numba compiles the two cases apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import EDGE, Blocks, Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import (
    Scratch,
    Shapes,
    differentiate_harmonics,
    gradient_scratch,
    inner_loop,
    look_from,
    outer_loop,
    put_functions,
    put_slopes,
    weighted_curvature,
    weighted_gradient,
)

Routine = Callable[..., None]
"""A BLAS routine, whose arguments are all addresses."""

# A row fills whole cache lines. With a power of two, all rows would compete for the same lines.
_ROW_LENGTH = (EDGE**3 + 15) // 16 * 16 | 16
# The ways in which `_trade` copies between a sparse matrix and a block's square or lower triangle.
_FROM_LOWER, _TO_LOWER, _TO_WHOLE = range(3)


class Workspace(NamedTuple):
    """The work arrays of one thread, for one block of points at a time."""

    scratch: Scratch
    functions: Array
    """Φ: a row for each function that reaches the block."""
    images: Array
    """The product P Φ of the density matrix with `functions`."""
    square: Array
    """A matrix among these functions, or its lower triangle."""
    rows: Array
    """The first row of each member of the block, and then the number of all rows."""
    sums: Array
    totals: Array
    """The density at each point, which is summed in double precision."""
    centre: Array
    letters: Array
    integers: Array
    scalars: Array
    """The letters, integers and scalars are the arguments of BLAS."""

    @classmethod
    def of(cls, chunk: Chunk, dtype: np.dtype) -> "Workspace":
        size = chunk.most_functions
        return cls(
            Scratch.of(_ROW_LENGTH, dtype),
            np.zeros((size, _ROW_LENGTH), dtype),
            np.zeros((size, _ROW_LENGTH), dtype),
            np.zeros((size, size | 1), dtype),
            np.zeros(chunk.most_members + 1, np.int64),
            gradient_scratch(_ROW_LENGTH, dtype),
            np.zeros(_ROW_LENGTH),
            np.zeros(3),
            np.array(list(b"UTRN"), np.uint8),
            np.array([0, 0, _ROW_LENGTH, size | 1], np.int64),
            np.array([0, 1, -1], dtype),
        )


@outer_loop
def add_potential(
    first: int,
    stop: int,
    blocks: Blocks,
    shapes: Shapes,
    work: Workspace,
    syrk: Routine,
    along: int | None,
    potential: Array,
    values: Array,
) -> None:
    """Add Σ_p φ_i V φ_j to one of the blocks (i, j) and (j, i); an atom's own gets half of it.

    The functions take √|V|, and the points are sorted by sign, so each sign is a product Φ Φᵀ.
    """
    (upper, transposed, _, _), (size, length, stride, width), (zero, plus, minus) = _addresses(work)
    phi, square = work.functions, work.square.ctypes.data
    for block in range(first, stop):
        count, positive = _lay_out_by_sign(block, blocks, potential, work.scratch.points)
        work.integers[0] = _evaluate(block, count, blocks, shapes, work, along)
        work.integers[1] = positive
        syrk(upper, transposed, size, length, plus, phi.ctypes.data, stride, zero, square, width)
        work.integers[1], negative = count - positive, phi[0, positive:].ctypes.data
        syrk(upper, transposed, size, length, minus, negative, stride, plus, square, width)
        _trade(block, blocks, shapes, work, values, _FROM_LOWER)


@outer_loop
def add_density(
    first: int,
    stop: int,
    blocks: Blocks,
    shapes: Shapes,
    work: Workspace,
    trmm: Routine,
    along: int | None,
    values: Array,
    density: Array,
) -> None:
    """Add Σ φ_i P_ij φ_j on the blocks' points."""
    (upper, _, right, plain), (size, length, stride, width), (_, plus, _) = _addresses(work)
    phi, images, square = work.functions, work.images, work.square.ctypes.data
    for block in range(first, stop):
        count = _lay_out(block, blocks, work.scratch.points)
        rows = _evaluate(block, count, blocks, shapes, work, along)
        _trade(block, blocks, shapes, work, values, _TO_LOWER)
        for row in range(rows):
            for p in range(count):
                images[row, p] = phi[row, p]
        work.integers[0], work.integers[1] = rows, count
        into = images.ctypes.data
        trmm(right, upper, plain, plain, length, size, plus, square, width, into, stride)
        _add_column_sums(block, blocks, work, 2.0, density)


@outer_loop
def add_forces(
    first: int,
    stop: int,
    blocks: Blocks,
    shapes: Shapes,
    work: Workspace,
    gemm: Routine,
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
    (_, _, _, no), (size, length, stride, width), (zero, plus, _) = _addresses(work)
    phi, images, square = (work.functions.ctypes.data, work.images, work.square.ctypes.data)
    scratch, sums, real = work.scratch, work.sums, work.sums.dtype.type
    for block in range(first, stop):
        count = _lay_out(block, blocks, scratch.points)
        work.integers[0] = _evaluate(block, count, blocks, shapes, work, along)
        work.integers[1] = count
        _trade(block, blocks, shapes, work, values, _TO_WHOLE)
        into = images.ctypes.data
        gemm(no, no, length, size, size, plus, phi, stride, square, width, zero, into, stride)
        if len(density):
            _add_column_sums(block, blocks, work, 1.0, density)
        x, y, z, a, b, c = _corner(block, blocks)
        for i in range(a):
            for j in range(b):
                for k in range(c):
                    scratch.points[3, (i * b + j) * c + k] = potential[x + i, y + j, z + k]
        for index, member in enumerate(range(blocks.starts[block], blocks.starts[block + 1])):
            site, shells = blocks.sites[member], blocks.shells[member]
            _look_from_member(block, member, count, blocks, shapes, work, along)
            kind, row = blocks.kinds[site], work.rows[index]
            if along is None:
                weighted_gradient(images, row, kind, shells, count, shapes, scratch, sums)
            else:
                weighted_curvature(along, images, row, kind, shells, count, shapes, scratch, sums)
            for axis in range(3):
                plain = along_x = along_y = along_z = real(0)
                for p in range(count):
                    g = sums[len(sums) - 3 + axis, p]
                    plain += g
                    along_x += g * scratch.offsets[0, p]
                    along_y += g * scratch.offsets[1, p]
                    along_z += g * scratch.offsets[2, p]
                for column, value in enumerate((along_x, along_y, along_z, plain)):
                    moments[site, axis, column] += value


@inner_loop
def _add_column_sums(
    block: int, blocks: Blocks, work: Workspace, factor: float, density: Array
) -> None:
    """Add `factor` times the column sums of Φ ∘ (P Φ) on the block's points."""
    (x, y, z, a, b, c), sums = _corner(block, blocks), work.totals
    for p in range(a * b * c):
        sums[p] = 0
    for row in range(work.integers[0]):
        for p in range(a * b * c):
            sums[p] += work.functions[row, p] * work.images[row, p]
    for i in range(a):
        for j in range(b):
            for k in range(c):
                density[x + i, y + j, z + k] += factor * sums[(i * b + j) * c + k]


@inner_loop
def _addresses(work: Workspace) -> tuple[tuple[int, ...], ...]:
    letters, integers, scalars = work.letters, work.integers, work.scalars
    return (
        (_at(letters, 0), _at(letters, 1), _at(letters, 2), _at(letters, 3)),
        (_at(integers, 0), _at(integers, 1), _at(integers, 2), _at(integers, 3)),
        (_at(scalars, 0), _at(scalars, 1), _at(scalars, 2)),
    )


@inner_loop
def _at(array: Array, index: int) -> int:
    return array[index:].ctypes.data


@inner_loop
def _corner(block: int, blocks: Blocks) -> tuple[int, ...]:
    """The block's first point, and its lengths."""
    box = blocks.corners[block]
    return box[0, 0], box[0, 1], box[0, 2], box[1, 0], box[1, 1], box[1, 2]


@inner_loop
def _bisect(keys: Array, key: int) -> int:
    """The index of the last key up to `key`, with no branch to mispredict as in `searchsorted`."""
    low, length = 0, len(keys)
    while length > 1:
        half = length >> 1
        low += half * (keys[low + half] <= key)
        length -= half
    return low


@inner_loop
def _lay_out(block: int, blocks: Blocks, points: Array) -> int:
    """Put the block's points into `points`, in C order. Returns their number."""
    (_, _, _, a, b, c), steps = _corner(block, blocks), blocks.steps
    for axis in range(3):
        for i in range(a):
            for j in range(b):
                start = i * steps[0, axis] + j * steps[1, axis]
                for k in range(c):
                    points[axis, (i * b + j) * c + k] = start + k * steps[2, axis]
    for p in range(a * b * c):
        points[3, p] = 1
    return a * b * c


@inner_loop
def _lay_out_by_sign(
    block: int, blocks: Blocks, potential: Array, points: Array
) -> tuple[int, int]:
    """Lay out the points with the factor √|V|, those of V > 0 first. Returns both counts."""
    (x, y, z, a, b, c), steps = _corner(block, blocks), blocks.steps
    front, back = 0, a * b * c
    for i in range(a):
        for j in range(b):
            for k in range(c):
                value = potential[x + i, y + j, z + k]
                if value > 0:
                    p, front = front, front + 1
                else:
                    p = back = back - 1
                for axis in range(3):
                    points[axis, p] = i * steps[0, axis] + j * steps[1, axis] + k * steps[2, axis]
                points[3, p] = np.sqrt(abs(value))
    return a * b * c, front


@inner_loop
def _look_from_member(
    block: int,
    member: int,
    count: int,
    blocks: Blocks,
    shapes: Shapes,
    work: Workspace,
    along: int | None,
) -> None:
    site = blocks.sites[member]
    for axis in range(3):
        work.centre[axis] = 0
        for edge in range(3):
            steps = blocks.coordinates[site, edge] - blocks.corners[block, 0, edge]
            work.centre[axis] += steps * blocks.steps[edge, axis]
    kind = blocks.kinds[site]
    degree = shapes.degrees[shapes.first_shells[kind] + blocks.shells[member] - 1]
    look_from(work.centre, kind, degree, count, shapes, work.scratch)
    if along is not None:
        differentiate_harmonics(along, degree, count, shapes, work.scratch)


@inner_loop
def _evaluate(
    block: int, count: int, blocks: Blocks, shapes: Shapes, work: Workspace, along: int | None
) -> int:
    """Φ on the points that are laid out. Returns the number of its rows."""
    row = work.rows[0]
    for index, member in enumerate(range(blocks.starts[block], blocks.starts[block + 1])):
        _look_from_member(block, member, count, blocks, shapes, work, along)
        kind, shells = blocks.kinds[blocks.sites[member]], blocks.shells[member]
        if along is None:
            row = put_functions(work.functions, row, kind, shells, count, shapes, work.scratch)
        else:
            row = put_slopes(along, work.functions, row, kind, shells, count, shapes, work.scratch)
        work.rows[index + 1] = row
    return row


@inner_loop
def _trade(
    block: int, blocks: Blocks, shapes: Shapes, work: Workspace, values: Array, way: int
) -> None:
    """Fill the square from a sparse matrix, or add it to one. A triangle has half its diagonal."""
    first, rows, square, keys = blocks.starts[block], work.rows, work.square, blocks.keys
    members, to_square = blocks.starts[block + 1] - first, way != _FROM_LOWER
    if way == _FROM_LOWER:
        for row in range(rows[members]):
            square[row, row] *= 0.5
    for a in range(members):
        for b in range(members if way == _TO_WHOLE else a + 1):
            site, partner = blocks.sites[first + a], blocks.sites[first + b]
            key = blocks.first_keys[site] + blocks.second_keys[partner]
            pair = _bisect(keys, key)
            # Two atoms may reach a block, and yet not each other.
            overlaps, left = keys[pair] == key, np.uint64(rows[b])
            index, width = np.uint64(blocks.pair_starts[pair]), shapes.sizes[blocks.kinds[partner]]
            for row in range(np.uint64(rows[a]), np.uint64(rows[a + 1])):
                end = np.uint64(rows[b + 1])
                columns = (end if way == _TO_WHOLE else min(end, row + np.uint64(1))) - left
                if to_square and overlaps:
                    for column in range(columns):
                        square[row, left + column] = values[index + column]
                elif to_square:
                    for column in range(columns):
                        square[row, left + column] = 0
                elif overlaps:
                    for column in range(columns):
                        values[index + column] += square[row, left + column]
                index += np.uint64(width)
    if way == _TO_LOWER:
        for row in range(rows[members]):
            square[row, row] *= 0.5
