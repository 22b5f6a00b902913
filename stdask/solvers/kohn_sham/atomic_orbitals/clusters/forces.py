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
    dense,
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
from stdask.system.superposition import Profiles, Sites, forces_and_virial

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
    vectors = levels.vectors.astype(float)
    filled = vectors * occupation(levels.energies)
    p, w = filled[: rows.size] @ vectors.T, -filled[: rows.size] * levels.energies @ vectors.T
    density, energy = (fill(integrals.pairs, part, rows, columns) for part in (p, w))
    gradients = tables.kinetic.gradients(density) + tables.overlap.gradients(energy)
    local = float(density.values @ potential.values)
    rest = -float(energy.values @ integrals.overlap.values) - local
    virial = gradients.T @ integrals.pairs.vectors() + volume_virial(local, rest)
    result = AtomForces(integrals.pairs.members[0], 2 * gradients, virial)

    def coupled(sites: Sites) -> tuple[Array, Selection]:
        """B D for some sites' projectors, and its columns. D includes the atoms' `matrices`."""
        overlaps, selection = projections(cluster, shared, piece, sites)
        of_shells = tables.shells.times_matrices(overlaps, sites, matrices)
        return overlaps * tables.strengths_of(sites) + of_shells, selection

    # The core's functions move against all projectors.
    piece, pairs = merged([core.projection for core in fixed]), integrals.projection.pairs
    sites = cluster.projector_sites
    sites = sites[np.isin(sites.atoms, pairs.members[1])]
    if len(sites.atoms):
        overlaps, selection = coupled(sites)
        weights = fill(pairs, 2 * p @ overlaps, rows, selection)
        gradients = tables.projection.gradients(weights)
        result = result.plus(AtomForces(pairs.members[0], gradients, gradients.T @ pairs.vectors()))

    # The core's projectors move against all functions.
    sites = cluster.sites[: cluster.own_count]
    pairs = Pairs.among(shared.centres, (cluster.sites, sites), tables.orbitals, tables.projectors)
    overlaps, selection = coupled(sites)
    weights = fill(pairs, 2 * filled @ (vectors.T @ overlaps), columns, selection)
    moved = AtomForces(pairs.members[1], -tables.projection.gradients(weights))
    return result.plus(moved), density.piece()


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
    matrix = cluster.on_chunk(dense(merged(rows), inner, inner))
    (sites, forces), virial = on_grid.pulay_terms(
        cluster.chunk, potential, matrix, shapes, 1, v_tau
    )
    return AtomForces(cluster.sites.atoms[sites], forces, virial)


def of_faces(
    cluster: Cluster | None,
    region: Region,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shared: SharedByClusters,
    profiles: Profiles,
    shapes: Shapes,
) -> AtomForces:
    """The correction that gives an atom the density of its own cluster beyond the core too.

    The terms have pulled at the atom with the densities of all cores nearby. That force nearly
    cancels the others, so the clusters' small mismatch would leave a large error.
    """
    if not cluster:
        return AtomForces.none()
    grid, sites, [(levels, _)] = shared.centres.grid, cluster.sites, core_levels
    depths = np.ceil(FACE_REACH / grid.plane_spacing).astype(int) * (cluster.own_count > 0)
    patch = tuple(slice(p.start - d, p.stop + d) for p, d in zip(region, depths, strict=True))
    chunk, functions = shared.apart(sites, patch, cluster.functions.places >= 0)
    filled = (levels.vectors * occupation(levels.energies)).astype(levels.vectors.dtype)
    matrix = fill(chunk.pairs, filled @ levels.vectors.T, functions, functions)
    density = on_grid.density(chunk, patch, matrix, shapes, 1)

    core = density[tuple(slice(d, n - d) for d, n in zip(depths, density.shape, strict=True))]
    forces = -forces_and_virial(core, region, sites, grid, profiles)[0]
    in_core = slice(cluster.own_count)
    forces[in_core] += forces_and_virial(density, patch, sites[in_core], grid, profiles)[0]
    return AtomForces(sites.atoms, forces)
