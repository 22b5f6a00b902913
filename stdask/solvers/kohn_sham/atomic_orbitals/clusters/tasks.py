"""The tasks of one molecular fragment. A cluster in vacuum is None, as are integrals of no atom."""

from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array, Region
from stdask.orbitals.dos import LevelAxis
from stdask.parallel.tiles import Mosaic
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import Cluster, SharedByClusters
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.levels import FixedRows, projections
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.selection import Selection, dense, merged
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import CoreLevels, Occupation
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.analysis import SphereTables
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import RIDGE, Integrals
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix, Piece
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import LEAST_OCCUPATION
from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, Sites, superpose
from stdask.terms.parts import DENSITY

# The preconditioner ignores a core with fewer states per hartree at μ.
_LEAST_STATES = 0.03


def fixed_rows(integrals: Integrals | None) -> FixedRows | None:
    if not integrals:
        return None
    return FixedRows(
        integrals.kinetic.piece(), integrals.overlap.piece(), integrals.projection.piece()
    )


def present(neighbours: Mosaic) -> list[object]:
    return [tile for tile in neighbours.tiles if tile is not None]


def potential_piece(
    cluster: Cluster | None, potential: Array, v_tau: Array | None, shapes: Shapes
) -> Piece | None:
    """⟨φ|V|φ⟩ integrated over the cluster's core alone, under the whole system's pair keys."""
    if not cluster:
        return None
    matrix = on_grid.potential_matrix(cluster.chunk, potential, shapes, v_tau)
    return matrix.piece(shapes.dtype)._replace(keys=cluster.keys)


def potential_rows(integrals: Integrals | None, pieces: Sequence[Piece]) -> Piece | None:
    """The rows of ⟨φ|V|φ⟩ for a fragment's own atoms, summed over nearby `potential_piece`s."""
    return (
        Matrix.joined(integrals.pairs, pieces).piece(pieces[0].values.dtype) if integrals else None
    )


def density(
    cluster: Cluster | None,
    region: Region,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shapes: Shapes,
    name: str = DENSITY,
) -> Array:
    """The cluster's Σ occupation(ε) ψ², or its τ if that is `name`, on the points of its core."""
    if not cluster:
        return np.zeros([part.stop - part.start for part in region])
    [(levels, _)] = core_levels
    _, vectors = levels.filled(occupation, rows=cluster.inner_functions.size)
    matrix = cluster.on_chunk(vectors @ vectors.T)
    return on_grid.density(cluster.chunk, region, matrix, shapes, 1, name)


def occupations(
    cluster: Cluster | None,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shared: SharedByClusters,
    fixed: Sequence[FixedRows],
    name: str,
) -> list[tuple[Array, Array]]:
    """The indices of the atoms in the cluster's core, and their occupation matrices `name`."""
    if not (cluster and cluster.own_count):
        return []
    [(levels, _)], sites = core_levels, cluster.sites[: cluster.own_count]
    overlaps, _ = projections(cluster, shared, merged([rows.projection for rows in fixed]), sites)
    _, vectors = levels.filled(occupation)
    return [(sites.atoms, shared.tables.shells.occupations(name, vectors.T @ overlaps, sites))]


def shares_at_mu(
    cluster: Cluster | None,
    integrals: Integrals | None,
    spins: Sequence[tuple[Sequence[CoreLevels], Occupation]],
) -> tuple[Array, Array] | None:
    """The core's atoms, and each one's Mulliken share of the states at μ; None if negligible."""
    if not (cluster and integrals):
        return None
    if sum(delta(levels.energies) @ share for [(levels, share)], delta in spins) < _LEAST_STATES:
        return None
    rows, shares = cluster.own_functions, 0.0
    overlap = dense(integrals.overlap.piece(np.dtype(np.float32)), rows, cluster.functions)
    for [(levels, _)], delta in spins:
        weights = delta(levels.energies)
        vectors = levels.vectors[:, (near := weights > LEAST_OCCUPATION)]
        shares += (vectors[: rows.size] * (overlap @ vectors)) @ weights[near]
    by_atom = np.add.reduceat(shares, rows.starts[:-1])
    return cluster.sites.atoms[: cluster.own_count], np.maximum(by_atom, 0)


def states(
    sites: Sites,
    region: Region,
    shares: Sequence[tuple[Array, Array]],
    grid: Grid,
    profiles: Profiles,
) -> Array:
    """The local density of states at μ in a region, from nearby fragments' `shares_at_mu`."""
    if not shares:
        return np.zeros([part.stop - part.start for part in region], np.float32)
    atoms, weights = map(np.concatenate, zip(*shares, strict=True))
    order, sites = np.argsort(atoms), sites[np.isin(sites.atoms, atoms)]
    weights = weights[order[np.searchsorted(atoms, sites.atoms, sorter=order)]]
    return superpose(region, sites, grid, profiles, weights).astype(np.float32)


def ridge_energy(
    cluster: Cluster | None,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shared: SharedByClusters,
) -> float:
    """The energy that `RIDGE` adds to the functions of the atoms in the cluster's core."""
    if not (cluster and cluster.own_count):
        return 0.0
    kinds = cluster.sites.kinds[: cluster.own_count]
    rows = np.flatnonzero(np.concatenate([shared.tables.has_ridge[kind] for kind in kinds]))
    [(levels, _)] = core_levels
    return RIDGE * float(np.sum(levels.vectors[rows] ** 2 @ occupation(levels.energies)))


def in_spheres(
    cluster: Cluster | None,
    core_levels: Sequence[CoreLevels],
    shared: SharedByClusters,
    tables: SphereTables,
    axis: LevelAxis,
) -> Array | float:
    """The binned DOS in the core's atomic spheres, as elements × l × energies; 0 without atoms."""
    if not (cluster and cluster.own_count):
        return 0.0
    [(levels, _)], sites = core_levels, cluster.sites[: cluster.own_count]
    piece = tables.overlaps(shared.centres, cluster.sites, sites).piece(levels.vectors.dtype)
    columns = Selection.of(shared.centres, sites, tables.projectors)
    overlaps = levels.vectors.T @ dense(piece, cluster.functions, columns)
    shares = tables.shares(overlaps, sites.kinds, np.ones(cluster.own_count))
    return axis.binned(levels.energies, shares)
