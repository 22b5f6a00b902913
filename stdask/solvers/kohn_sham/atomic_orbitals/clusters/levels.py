"""The levels of one molecular fragment, from the matrix rows of the fragments around it."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import Cluster, SharedByClusters
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.selection import (
    Selection,
    add_projectors,
    dense,
    dense_square,
    merged,
)
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import (
    CoreLevels,
    LevelRequest,
    Levels,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import shells
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Piece
from stdask.solvers.kohn_sham.atomic_orbitals.whole.levels import overlap_factor
from stdask.solvers.linear_algebra import cholesky
from stdask.system.superposition import Sites

# The shells of the sites in a cube of so many bohr are applied together.
_GROUP_EDGE = 10.0
# Single precision serves if every function keeps this much of its norm once it is orthogonal to
# those before it. The least is 0.2 in liquid water, and 0.3 in a peptide.
_LEAST_SINGLE_PIVOT = 0.1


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
    functions, felt = cluster.functions, (potential, matrices)
    if last and last[0].levels.basis.is_complete:
        earlier = last[0].levels
        earlier_rows, earlier_matrices = earlier.basis.potential
        changes = [
            now._replace(values=now.values - then.values)
            for now, then in zip(potential, earlier_rows, strict=True)
        ]
        matrix = dense_square(changes, functions, earlier.vectors.dtype)
        _add_shells(matrix, cluster, shared, fixed, shells.difference(matrices, earlier_matrices))
        levels = earlier.following(matrix, felt, cluster.electrons, request)
    else:
        is_single = all(rows.values.dtype == np.float32 for rows in potential)
        factor = _overlap_factor([core.overlap for core in fixed], functions, is_single)
        local = [*(core.kinetic for core in fixed), *potential]
        hamiltonian = dense_square(local, functions, factor.dtype, upper=True)
        sites = cluster.projector_sites
        projectors = Selection.of(shared.centres, sites, shared.tables.projectors)
        projection = merged([core.projection for core in fixed], factor.dtype)
        strengths = shared.tables.strengths_of(sites)
        add_projectors(hamiltonian, projection, functions, projectors, strengths)
        _add_shells(hamiltonian, cluster, shared, fixed, matrices)
        levels = Levels.diagonalised(hamiltonian.T, factor, felt, cluster.electrons, request)
    return [CoreLevels(levels, cluster.core_weights(levels.vectors))]


def projections(
    cluster: Cluster, shared: SharedByClusters, piece: Piece, sites: Sites
) -> tuple[Array, Selection]:
    """The dense B = ⟨φ|β⟩ for the projectors of these sites, and the selection of its columns."""
    selection = Selection.of(shared.centres, sites, shared.tables.projectors)
    return dense(piece, cluster.functions, selection), selection


def _overlap_factor(rows: Sequence[Piece], functions: Selection, in_single: bool) -> Array:
    """The Cholesky factor of S, `in_single` precision unless functions are nearly dependent."""
    # The transpose is in LAPACK's order, which reads only its lower triangle.
    if in_single:
        with suppress(np.linalg.LinAlgError):
            factor = cholesky(dense_square(rows, functions, np.float32, upper=True).T)
            if factor.diagonal().min() > _LEAST_SINGLE_PIVOT:
                return factor
    return overlap_factor(dense_square(rows, functions, float, upper=True).T)


def _add_shells(
    square: Array,
    cluster: Cluster,
    shared: SharedByClusters,
    fixed: Sequence[FixedRows],
    matrices: shells.AtomMatrices,
) -> None:
    """Add the operator of the atoms' `matrices`, if there are any, for groups of neighbours."""
    if not matrices:
        return
    sites, piece = cluster.projector_sites, merged([core.projection for core in fixed])
    cubes = sites.coordinates @ shared.centres.grid.steps // _GROUP_EDGE
    groups = np.unique(cubes, axis=0, return_inverse=True)[1].ravel()
    for group in range(groups.max() + 1):
        members = sites[groups == group]
        overlaps, _ = projections(cluster, shared, piece, members)
        shared.tables.shells.add_operator(square, overlaps, members, matrices)
