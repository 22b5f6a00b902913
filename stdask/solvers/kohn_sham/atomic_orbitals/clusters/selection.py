"""Dense matrices among the functions of some sites, from the pieces of a sparse one and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix, Piece
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres, Extent, Pairs
from stdask.system.superposition import Sites

# The ways in which `_copy_blocks` copies between a sparse matrix and a dense one.
_FROM_WHOLE, _TO_WHOLE, _TO_UPPER = range(3)


class Selection(NamedTuple):
    """The rows or columns of a dense matrix. A periodic image is a site of its own."""

    first_keys: Array
    second_keys: Array
    positions: Array
    radii: Array
    starts: Array
    """Where each site's functions start, and then the number of all."""
    places: Array
    """The row of each function, or −1 if it is left out."""
    size: int

    @classmethod
    def of(
        cls, centres: Centres, sites: Sites, extent: Extent, chosen: Array | None = None
    ) -> "Selection":
        """The functions of these sites, or those flagged in `chosen`, which may be longer."""
        starts = np.append(0, np.cumsum(extent.sizes[sites.kinds]))
        chosen = np.ones(starts[-1], bool) if chosen is None else chosen[: starts[-1]]
        return cls(
            *centres.half_keys(sites),
            sites.coordinates @ centres.grid.steps,
            extent.radii[sites.kinds],
            starts,
            np.where(chosen, np.cumsum(chosen) - 1, -1),
            int(chosen.sum()),
        )


def merged(pieces: Sequence[Piece], dtype: DTypeLike = float) -> Piece:
    """The union of pieces that share no pair. Its keys are sorted, but no block is moved."""
    offsets = np.cumsum([0, *(len(piece.values) for piece in pieces[:-1])])
    keys = np.concatenate([piece.keys for piece in pieces])
    starts = np.concatenate([piece.starts[:-1] + offsets[n] for n, piece in enumerate(pieces)])
    order = np.argsort(keys, kind="stable")
    values = np.concatenate([piece.values for piece in pieces], dtype=dtype)
    return Piece(keys[order], starts[order], values)


def dense(piece: Piece, rows: Selection, columns: Selection) -> Array:
    """The blocks of a sparse `piece` with sorted keys, as a dense matrix in the same precision."""
    result = np.zeros((rows.size, columns.size), piece.values.dtype)
    _copy_blocks(result, piece, rows, np.arange(len(rows.radii)), columns, _TO_WHOLE)
    return result


def dense_square(
    pieces: Sequence[Piece], functions: Selection, dtype: DTypeLike, upper: bool = False
) -> Array:
    """The sum of pieces of a square matrix, as a dense one. Each has whole rows of some atoms.

    If only the `upper` triangle is wanted, the blocks below the diagonal stay zero.
    """
    result = np.zeros((functions.size, functions.size), dtype)
    on_site = functions.first_keys + functions.second_keys
    for piece in pieces:
        nearest = piece.keys.take(piece.keys.searchsorted(on_site), mode="clip")
        if len(sites := np.flatnonzero(nearest == on_site)):
            way = _TO_UPPER if upper else _TO_WHOLE
            _copy_blocks(result, piece, functions, sites, functions, way)
    return result


def fill(pairs: Pairs, values: Array, rows: Selection, columns: Selection) -> Matrix:
    """A sparse matrix on these `pairs`, whose blocks are copied from the dense `values`."""
    matrix = Matrix.zeros(pairs)
    sites = np.arange(len(rows.radii))
    _copy_blocks(np.ascontiguousarray(values), matrix.piece(), rows, sites, columns, _FROM_WHOLE)
    return matrix


@compiled(fastmath=True)
def add_projectors(
    square: Array, piece: Piece, rows: Selection, projectors: Selection, strengths: Array
) -> None:
    """Add B D B† to the upper triangle of `square`, for B = `piece` and D = `strengths`.

    It goes site by site, because the projectors of one site meet only a few of the functions.
    """
    most = 0
    for b in range(len(projectors.radii)):
        most = max(most, projectors.starts[b + 1] - projectors.starts[b])
    overlaps, sums = np.empty((most, rows.size), square.dtype), np.empty(rows.size, square.dtype)
    met = np.empty(rows.size, np.uint64)
    for b in range(len(projectors.radii)):
        first, width = projectors.starts[b], projectors.starts[b + 1] - projectors.starts[b]
        count = 0
        for a in range(len(rows.radii)):
            if not _are_near(rows, a, projectors, b):
                continue
            start = _block_start(piece, rows.first_keys[a] + projectors.second_keys[b])
            if start < 0:
                continue
            for i in range(rows.starts[a], rows.starts[a + 1]):
                if rows.places[i] >= 0:
                    for k in range(width):
                        overlaps[k, count] = piece.values[start + (i - rows.starts[a]) * width + k]
                    met[count], count = rows.places[i], count + 1
        for j in range(count):
            later = sums[: count - j]
            for i in range(len(later)):
                later[i] = 0
            for k in range(width):
                coupled = square.dtype.type(strengths[first + k] * overlaps[k, j])
                for i in range(len(later)):
                    later[i] += coupled * overlaps[k, np.uint64(j + i)]
            for i in range(len(later)):
                square[met[j], met[np.uint64(j + i)]] += later[i]


@compiled(fastmath=True)
def _copy_blocks(
    square: Array, piece: Piece, rows: Selection, sites: Array, columns: Selection, way: int
) -> None:
    """Add the rows of some `sites` from `piece` to `square`, or else copy them the other way."""
    values, places, to_square = piece.values, columns.places, way != _FROM_WHOLE
    for a in sites:
        for b in range(a if way == _TO_UPPER else 0, len(columns.radii)):
            if not _are_near(rows, a, columns, b):
                continue
            start = _block_start(piece, rows.first_keys[a] + columns.second_keys[b])
            if start < 0:
                continue
            first, width = columns.starts[b], columns.starts[b + 1] - columns.starts[b]
            for i in range(rows.starts[a], rows.starts[a + 1]):
                row, index = rows.places[i], start + (i - rows.starts[a]) * width
                if row < 0:
                    continue
                for j in range(width):
                    # Unsigned indices spare the test for negative ones.
                    column, at = places[np.uint64(first + j)], np.uint64(index + j)
                    if column >= 0 and to_square:
                        square[row, column] += values[at]
                    elif column >= 0:
                        values[at] = square[row, column]


@compiled(fastmath=True, _nrt=False)
def _are_near(rows: Selection, a: int, columns: Selection, b: int) -> bool:
    """Whether the functions of the rows' site a reach those of the columns' site b."""
    squared = 0.0
    for axis in range(3):
        squared += (columns.positions[b, axis] - rows.positions[a, axis]) ** 2
    return squared < (rows.radii[a] + columns.radii[b]) ** 2


@compiled(_nrt=False)
def _block_start(piece: Piece, key: int) -> int:
    """Where the block with this key starts among the piece's values, or −1 if there is none."""
    pair = np.searchsorted(piece.keys, key)
    return piece.starts[pair] if pair < len(piece.keys) and piece.keys[pair] == key else -1
