"""What each core does in a pass. One in vacuum has no fragment, and one without atoms no rows."""

from collections.abc import Callable, Sequence

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.tiles import Mosaic
from stdask.solvers.kohn_sham.atomic_orbitals import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.exact import LEAST_OCCUPATION
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.cluster import Fragment, Shared
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.filling import Occupation
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import (
    FixedRows,
    LevelRequest,
    Levels,
    solved,
)
from stdask.solvers.kohn_sham.atomic_orbitals.integrals import RIDGE, Integrals
from stdask.solvers.kohn_sham.atomic_orbitals.matrix import Matrix, Piece


def fixed_rows(own: Integrals | None) -> FixedRows | None:
    if not own:
        return None
    return FixedRows(own.kinetic.piece(), own.overlap.piece(), own.projection.piece())


def present(neighbours: Mosaic) -> list[object]:
    return [one for one in neighbours.tiles if one is not None]


def potential_piece(fragment: Fragment | None, potential: Array, shapes: Shapes) -> Piece | None:
    return fragment.potential_piece(potential, shapes) if fragment else None


def potential_rows(own: Integrals | None, pieces: Sequence[Piece]) -> Piece | None:
    return Matrix.joined(own.pairs, pieces).piece(pieces[0].values.dtype) if own else None


def levels(
    fragment: Fragment | None,
    potential: Sequence[Piece],
    last: Levels | None,
    shared: Shared,
    fixed: Sequence[FixedRows],
    request: LevelRequest,
    done: Callable[[], None] | None,
) -> Levels | None:
    found = solved(fragment, shared, fixed, potential, last, request) if fragment else None
    if done:
        done()
    return found


def density(
    fragment: Fragment | None,
    region: Region,
    found: Levels,
    occupation: Occupation,
    shapes: Shapes,
    least: float = 0.0,
) -> Array:
    """Σ occupation(ε) ψ² on the core, or zero if its integral is no more than `least`."""
    if not fragment or (weights := occupation(found.energies)) @ found.core_weights <= least:
        return np.zeros([part.stop - part.start for part in region])
    chosen = weights > LEAST_OCCUPATION
    roots = np.sqrt(weights[chosen]).astype(found.vectors.dtype)
    vectors = found.vectors[: fragment.inner_functions.size, chosen] * roots
    return on_grid.density(
        fragment.chunk, region, fragment.on_chunk(vectors @ vectors.T), shapes, 1
    )


def ridge_energy(
    fragment: Fragment | None, shared: Shared, found: Levels, occupation: Occupation
) -> float:
    if not (fragment and fragment.own_count):
        return 0.0
    kinds = fragment.sites.kinds[: fragment.own_count]
    rows = np.flatnonzero(np.concatenate([shared.tables.has_ridge[kind] for kind in kinds]))
    return RIDGE * float(np.sum(found.vectors[rows] ** 2 @ occupation(found.energies)))
