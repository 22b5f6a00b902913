"""The levels of one cluster, from the rows of the cores around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import Cluster, Shared
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.selection import Selection, dense, merged
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import (
    CoreLevels,
    Eigenbasis,
    LevelRequest,
    Levels,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Piece, add_separable
from stdask.system.superposition import Sites

# The projectors of the sites in a cube of so many bohr are applied together.
_GROUP_EDGE = 10.0


class FixedRows(NamedTuple):
    """Those of one core's atoms, as its neighbours get them."""

    kinetic: Piece
    overlap: Piece
    projection: Piece


def solved(
    cluster: Cluster,
    request: LevelRequest,
    potential: Sequence[Piece],
    last: Sequence[CoreLevels] | None,
    shared: Shared,
    fixed: Sequence[FixedRows],
) -> list[CoreLevels]:
    functions, rows = cluster.functions, merged(potential)
    if last:
        earlier = last[0].levels
        change = rows._replace(values=rows.values - merged(earlier.basis.potential).values)
        matrix = dense(change, functions, functions)
        levels = earlier.following(matrix, potential, cluster.electrons, request)
    else:
        kinetic, overlap, projection = map(merged, zip(*fixed, strict=True))
        hamiltonian = dense(kinetic, functions, functions)
        hamiltonian += dense(rows, functions, functions)
        _add_projectors(hamiltonian, cluster, shared, projection)
        # Both are symmetric, and their transposes are in LAPACK's order.
        basis = Eigenbasis.of(hamiltonian.T, dense(overlap, functions, functions).T, potential)
        levels = Levels.lowest(basis, cluster.electrons, request)
    return [CoreLevels(levels, cluster.core_weights(levels.vectors))]


def projections(
    cluster: Cluster, shared: Shared, piece: Piece, sites: Sites
) -> tuple[Array, Array, Selection]:
    """B = ⟨φ|β⟩ for the projectors of these sites, with their strengths and their selection."""
    selection = Selection.of(shared.centres, sites, shared.tables.projectors)
    strengths = np.concatenate([shared.tables.strengths[kind] for kind in sites.kinds])
    return dense(piece, cluster.functions, selection), strengths, selection


def _add_projectors(hamiltonian: Array, cluster: Cluster, shared: Shared, piece: Piece) -> None:
    sites = cluster.projector_sites
    cubes = sites.coordinates @ shared.centres.grid.steps // _GROUP_EDGE
    groups = np.unique(cubes, axis=0, return_inverse=True)[1].ravel()
    for group in range(groups.max() + 1):
        overlaps, strengths, _ = projections(cluster, shared, piece, sites[groups == group])
        add_separable(hamiltonian, overlaps, strengths)
