"""Dense matrices among the functions of some sites, from the pieces of a sparse one and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix, Piece
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres, Extent, Pairs
from stdask.system.superposition import Sites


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


def merged(pieces: Sequence[Piece]) -> Piece:
    """The union of pieces that share no pair. Its keys are sorted, but no block is moved."""
    offsets = np.cumsum([0, *(len(piece.values) for piece in pieces[:-1])])
    keys = np.concatenate([piece.keys for piece in pieces])
    starts = np.concatenate([piece.starts[:-1] + offsets[n] for n, piece in enumerate(pieces)])
    order = np.argsort(keys, kind="stable")
    return Piece(keys[order], starts[order], np.concatenate([piece.values for piece in pieces]))


def dense(piece: Piece, rows: Selection, columns: Selection) -> Array:
    """The blocks of a sparse `piece` with sorted keys, as a dense matrix in the same precision."""
    result = np.zeros((rows.size, columns.size), piece.values.dtype)
    _copy_blocks(result, piece, rows, columns, True)
    return result


def fill(pairs: Pairs, values: Array, rows: Selection, columns: Selection) -> Matrix:
    """A sparse matrix on these `pairs`, whose blocks are copied from the dense `values`."""
    matrix = Matrix.zeros(pairs)
    _copy_blocks(np.ascontiguousarray(values), matrix.piece(), rows, columns, False)
    return matrix


@compiled(fastmath=True)
def _copy_blocks(
    square: Array, piece: Piece, rows: Selection, columns: Selection, to_square: bool
) -> None:
    keys, values, places = piece.keys, piece.values, columns.places
    for a in range(len(rows.radii)):
        x, y, z = rows.positions[a, 0], rows.positions[a, 1], rows.positions[a, 2]
        for b in range(len(columns.radii)):
            squared = (columns.positions[b, 0] - x) ** 2 + (columns.positions[b, 1] - y) ** 2
            squared += (columns.positions[b, 2] - z) ** 2
            if squared >= (rows.radii[a] + columns.radii[b]) ** 2:
                continue
            key = rows.first_keys[a] + columns.second_keys[b]
            pair = np.searchsorted(keys, key)
            if pair == len(keys) or keys[pair] != key:
                continue
            first, width = columns.starts[b], columns.starts[b + 1] - columns.starts[b]
            for i in range(rows.starts[a], rows.starts[a + 1]):
                row, index = rows.places[i], piece.starts[pair] + (i - rows.starts[a]) * width
                if row < 0:
                    continue
                for j in range(width):
                    column = places[first + j]
                    if column >= 0 and to_square:
                        square[row, column] = values[index + j]
                    elif column >= 0:
                        values[index + j] = square[row, column]
