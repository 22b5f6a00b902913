"""The forces on the atoms in a molecular fragment's core, all from its own cluster.

Pulay's terms nearly cancel, as 2 ⟨∇φ|H − ε|ψ⟩ does, but only for the ψ of one cluster. So an atom
takes its own rows of P and W, and these are never averaged with their transposes.
"""

from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array, Region
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import Cluster, SharedByClusters
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.levels import FixedRows, projections
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.selection import (
    Selection,
    dense_square,
    fill,
    merged,
)
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.forces import AtomForces, volume_virial
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import CoreLevels, Occupation
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import Integrals
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Piece
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Pairs
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.shells import NO_MATRICES, AtomMatrices
from stdask.system.superposition import Profiles, Sites, forces_and_virial, superpose

FACE_REACH = 2.5
"""Within so many bohr, an atom feels the density of its own cluster."""


def of_tables(
    cluster: Cluster,
    integrals: Integrals | None,
    shared: SharedByClusters,
    fixed: Sequence[FixedRows],
    potential: Piece,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    matrices: AtomMatrices = NO_MATRICES,
) -> tuple[AtomForces, Piece | None]:
    """The forces from two-centre integrals, and the core's rows of the density matrix P."""
    if not integrals:
        return AtomForces.none(), None
    tables, rows, columns = shared.tables, cluster.own_functions, cluster.functions
    [(levels, _)] = core_levels
    energies, vectors = levels.filled(occupation)
    own, single = vectors[: rows.size], vectors.dtype
    p, w = own @ vectors.T, (own * -energies).astype(single) @ vectors.T
    density, energy = (fill(integrals.pairs, part, rows, columns) for part in (p, w))
    gradients = tables.kinetic.gradients(density) + tables.overlap.gradients(energy)
    local = float(density.values @ potential.values)
    rest = -float(energy.values @ integrals.overlap.values) - local
    virial = gradients.T @ integrals.pairs.vectors() + volume_virial(local, rest)
    result = AtomForces(integrals.pairs.members[0], 2 * gradients, virial)

    def coupled(left: Array, sites: Sites) -> tuple[Array, Selection]:
        """`left` B D for some sites, and its columns. D includes the atoms' `matrices`."""
        overlaps, selection = projections(cluster, shared, piece, sites)
        product = left @ overlaps
        of_shells = tables.shells.times_matrices(product, sites, matrices)
        return (product * tables.strengths_of(sites) + of_shells).astype(single), selection

    # The core's functions move against all projectors.
    piece, pairs = merged([core.projection for core in fixed], single), integrals.projection.pairs
    sites = cluster.projector_sites
    keys = rows.first_keys[:, None] + shared.centres.half_keys(sites)[1]
    sites = sites[pairs.find(keys).max(axis=0) >= 0]
    if len(sites.atoms):
        product, selection = coupled(p, sites)
        weights = fill(pairs, 2 * product, rows, selection)
        gradients = tables.projection.gradients(weights)
        result = result.plus(AtomForces(pairs.members[0], gradients, gradients.T @ pairs.vectors()))

    # The core's projectors move against all functions.
    sites = cluster.sites[: cluster.own_count]
    pairs = Pairs.among(shared.centres, (cluster.sites, sites), tables.orbitals, tables.projectors)
    product, selection = coupled(vectors.T, sites)
    weights = fill(pairs, vectors @ (2 * product), columns, selection)
    moved = AtomForces(pairs.members[1], -tables.projection.gradients(weights))
    return result.plus(moved), density.piece(single)


def of_grid(
    cluster: Cluster | None,
    potential: Array,
    v_tau: Array | None,
    rows: Sequence[Piece],
    shapes: Shapes,
) -> AtomForces:
    """The forces from ∫ V n + ∫ v τ over a core, given the `rows` of P from the cores around."""
    if not cluster:
        return AtomForces.none()
    inner = cluster.inner_functions
    matrix = cluster.on_chunk(dense_square(rows, inner, np.float32))
    (sites, forces), virial = on_grid.pulay_terms(
        cluster.chunk, potential, matrix, shapes, 1, v_tau
    )
    return AtomForces(cluster.sites.atoms[sites], forces, virial)


def of_faces(
    cluster: Cluster | None,
    region: Region,
    density: Array,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shared: SharedByClusters,
    profiles: Profiles,
    shapes: Shapes,
) -> AtomForces:
    """The correction that gives an atom the density of its own cluster beyond the core too.

    The terms have pulled at the atom with the densities of all cores nearby. That force nearly
    cancels the others, so the clusters' small mismatch would leave a large error. `density` is
    the cluster's own on its core, in any normalisation.
    """
    if not cluster:
        return AtomForces.none()
    grid, sites, [(levels, weights)] = shared.centres.grid, cluster.sites, core_levels
    own, others = sites[: cluster.own_count], sites[cluster.own_count :]
    # The whole density has been scaled to the number of particles, but the orbitals have not.
    if (scaled := density.sum() * grid.point_volume) > 0:
        density = density * (weights @ occupation(levels.energies) / scaled)
    result = AtomForces(
        others.atoms, -forces_and_virial(density, region, others, grid, profiles)[0]
    )

    depths = np.ceil(FACE_REACH / grid.plane_spacing).astype(int)
    patch = tuple(slice(p.start - d, p.stop + d) for p, d in zip(region, depths, strict=True))
    is_felt = superpose(patch, own, grid, profiles) != 0
    is_felt[tuple(slice(depth, -depth) for depth in depths)] = False
    if not is_felt.any():
        return result
    chunk, functions = shared.apart(sites, patch, cluster.functions.places >= 0, is_felt)
    _, vectors = levels.filled(occupation)
    matrix = fill(chunk.pairs, vectors @ vectors.T, functions, functions)
    beyond = is_felt * on_grid.density(chunk, patch, matrix, shapes, 1)
    return result.plus(
        AtomForces(own.atoms, forces_and_virial(beyond, patch, own, grid, profiles)[0])
    )
