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
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.selection import dense
from stdask.solvers.kohn_sham.atomic_orbitals.integrals import RIDGE, Integrals
from stdask.solvers.kohn_sham.atomic_orbitals.matrix import Matrix, Piece
from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, Sites, superpose

# Per hartree, in one core.
_LEAST_STATES = 0.03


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
) -> Array:
    """Σ occupation(ε) ψ² on the core."""
    if not fragment:
        return np.zeros([part.stop - part.start for part in region])
    weights = occupation(found.energies)
    chosen = weights > LEAST_OCCUPATION
    roots = np.sqrt(weights[chosen]).astype(found.vectors.dtype)
    vectors = found.vectors[: fragment.inner_functions.size, chosen] * roots
    return on_grid.density(
        fragment.chunk, region, fragment.on_chunk(vectors @ vectors.T), shapes, 1
    )


def shares_at_mu(
    fragment: Fragment | None, own: Integrals | None, spins: Sequence[tuple[Levels, Occupation]]
) -> tuple[Array, Array] | None:
    """The core's atoms with Mulliken's shares of Σ delta(ε), unless those are negligible."""
    if not (fragment and own):
        return None
    if sum(delta(one.energies) @ one.core_weights for one, delta in spins) < _LEAST_STATES:
        return None
    rows, shares = fragment.own_functions, 0.0
    overlap = dense(own.overlap.piece(np.dtype(np.float32)), rows, fragment.functions)
    for found, delta in spins:
        weights = delta(found.energies)
        vectors = found.vectors[:, (near := weights > LEAST_OCCUPATION)]
        shares += (vectors[: rows.size] * (overlap @ vectors)) @ weights[near]
    by_atom = np.add.reduceat(shares, rows.starts[:-1])
    return fragment.sites.atoms[: fragment.own_count], np.maximum(by_atom, 0)


def states(
    sites: Sites,
    region: Region,
    shares: Sequence[tuple[Array, Array]],
    grid: Grid,
    profiles: Profiles,
) -> Array:
    """The LDOS on a core, from its neighbours' `shares_at_mu`."""
    if not shares:
        return np.zeros([part.stop - part.start for part in region], np.float32)
    atoms, weights = map(np.concatenate, zip(*shares, strict=True))
    order, sites = np.argsort(atoms), sites[np.isin(sites.atoms, atoms)]
    weights = weights[order[np.searchsorted(atoms, sites.atoms, sorter=order)]]
    return superpose(region, sites, grid, profiles, weights).astype(np.float32)


def ridge_energy(
    fragment: Fragment | None, shared: Shared, found: Levels, occupation: Occupation
) -> float:
    if not (fragment and fragment.own_count):
        return 0.0
    kinds = fragment.sites.kinds[: fragment.own_count]
    rows = np.flatnonzero(np.concatenate([shared.tables.has_ridge[kind] for kind in kinds]))
    return RIDGE * float(np.sum(found.vectors[rows] ** 2 @ occupation(found.energies)))
