"""The levels of one molecular fragment, from the matrix rows of the fragments around it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import Cluster, SharedByClusters
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.selection import Selection, dense, merged
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import (
    CoreLevels,
    Eigenbasis,
    LevelRequest,
    Levels,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import shells
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Piece, add_separable
from stdask.system.superposition import Sites

# The projectors of the sites in a cube of so many bohr are applied together.
_GROUP_EDGE = 10.0


class FixedRows(NamedTuple):
    """The rows of the kinetic, overlap and projection matrices for one fragment's own atoms."""

    kinetic: Piece
    overlap: Piece
    projection: Piece


def solved(
    cluster: Cluster,
    request: LevelRequest,
    last: Sequence[CoreLevels] | None,
    potential: Sequence[Piece],
    shared: SharedByClusters,
    fixed: Sequence[FixedRows],
    matrices: shells.AtomMatrices = shells.NO_MATRICES,
) -> list[CoreLevels]:
    """The cluster's levels, from nearby rows of ⟨φ|V|φ⟩ (`potential`) and the atoms' `matrices`."""
    functions, rows, felt = cluster.functions, merged(potential), (potential, matrices)
    if last:
        earlier = last[0].levels
        earlier_rows, earlier_matrices = earlier.basis.potential
        change = rows._replace(values=rows.values - merged(earlier_rows).values)
        matrix = dense(change, functions, functions)
        if matrices:
            change_of_matrices = shells.difference(matrices, earlier_matrices)
            for sites, overlaps in _overlaps_by_group(cluster, shared, fixed):
                shared.tables.shells.add_operator(matrix, overlaps, sites, change_of_matrices)
        levels = earlier.following(matrix, felt, cluster.electrons, request)
    else:
        hamiltonian = dense(merged([core.kinetic for core in fixed]), functions, functions)
        hamiltonian += dense(rows, functions, functions)
        for sites, overlaps in _overlaps_by_group(cluster, shared, fixed):
            add_separable(hamiltonian, overlaps, overlaps * shared.tables.strengths_of(sites))
            shared.tables.shells.add_operator(hamiltonian, overlaps, sites, matrices)
        overlap = dense(merged([core.overlap for core in fixed]), functions, functions)
        # Both are symmetric, and their transposes are in LAPACK's order.
        basis = Eigenbasis.of(hamiltonian.T, overlap.T, felt)
        levels = Levels.lowest(basis, cluster.electrons, request)
    return [CoreLevels(levels, cluster.core_weights(levels.vectors))]


def projections(
    cluster: Cluster, shared: SharedByClusters, piece: Piece, sites: Sites
) -> tuple[Array, Selection]:
    """The dense B = ⟨φ|β⟩ for the projectors of these sites, and the selection of its columns."""
    selection = Selection.of(shared.centres, sites, shared.tables.projectors)
    return dense(piece, cluster.functions, selection), selection


def _overlaps_by_group(
    cluster: Cluster, shared: SharedByClusters, fixed: Sequence[FixedRows]
) -> Iterator[tuple[Sites, Array]]:
    """The cluster's projector sites in groups of neighbours, each with its dense B = ⟨φ|β⟩."""
    sites, piece = cluster.projector_sites, merged([core.projection for core in fixed])
    cubes = sites.coordinates @ shared.centres.grid.steps // _GROUP_EDGE
    groups = np.unique(cubes, axis=0, return_inverse=True)[1].ravel()
    for group in range(groups.max() + 1):
        members = sites[groups == group]
        yield members, projections(cluster, shared, piece, members)[0]
