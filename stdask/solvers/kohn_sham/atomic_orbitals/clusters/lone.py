"""One cluster by itself, from a window of the potential: an open system with a single core."""

from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.layout import Layout
from stdask.solvers.kohn_sham.atomic_orbitals.clusters import forces, tasks
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import Cluster, Shared, own_integrals
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.levels import solved
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.forces import AtomForces
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.lone import IN_VACUUM, FixedMu, LoneCore
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.system.superposition import Profiles, forces_and_virial


def lone_cluster(
    potentials: Sequence[Array],
    core: Region,
    shared: Shared,
    profiles: Profiles,
    filling: FixedMu,
    shapes: Shapes,
) -> LoneCore:
    """The potentials are by spin, on the grid of `shared`."""
    sites, grid = shared.centres.home, shared.centres.grid
    [window] = Layout.whole(grid.shape).regions
    cluster, own = Cluster.of(sites, core, shared, shapes), own_integrals(sites, core, shared)
    if not cluster:
        return IN_VACUUM
    rows = tasks.fixed_rows(shared.integrals(cluster.sites, sites))
    assert rows
    chunk = Chunk.of(cluster.sites, window, shared.centres, shared.bases)

    energy, found = 0.0, AtomForces.none()
    for potential in potentials:
        matrix = on_grid.potential_matrix(chunk, potential, shapes).piece()
        levels = solved(cluster, [matrix], None, filling.request, shared, [rows])
        energy += filling.grand_potential(levels)
        if not own:
            continue
        spin = levels, filling.occupation
        own_rows = Matrix.joined(own.pairs, [matrix]).piece()
        of_tables, density = forces.of_tables(cluster, own, shared, [rows], own_rows, *spin)
        assert density
        pulay, _ = on_grid.pulay_terms(
            chunk, potential, Matrix(own.pairs, density.values), shapes, 1
        )
        values = tasks.density(cluster, core, *spin, shapes)
        of_terms = sites.atoms, forces_and_virial(values, core, sites, grid, profiles)[0]
        found = found.plus(of_tables).plus(
            forces.of_faces(cluster, core, *spin, shared, profiles, shapes)
        )
        for atoms, on_them in (pulay, of_terms):
            found = found.plus(AtomForces(atoms, on_them, np.zeros((3, 3))))
    return LoneCore(energy, found.on(cluster.sites.atoms[: cluster.own_count]))
