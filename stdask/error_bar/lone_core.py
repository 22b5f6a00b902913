"""One fragment in atomic orbitals, solved by itself in a result's potential and at its μ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Region
from stdask.orbitals.occupations import Smearing
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.atomic_orbitals.boxes import forces as box_forces
from stdask.solvers.kohn_sham.atomic_orbitals.boxes import tasks as box_tasks
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.box import Box, SharedByBoxes
from stdask.solvers.kohn_sham.atomic_orbitals.clusters import forces as cluster_forces
from stdask.solvers.kohn_sham.atomic_orbitals.clusters import tasks as cluster_tasks
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import Cluster, SharedByClusters
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.levels import solved
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.forces import AtomForces
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import (
    CoreLevels,
    LevelRequest,
    Occupation,
)
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.method import FragmentMethod
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres
from stdask.solvers.kohn_sham.cuts.faces import neutral_profiles
from stdask.system.boundary import OPEN
from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, Sites, forces_and_virial, sites_by_chunk
from stdask.terms.spin import BySpin

# An atom with less than this of the core's weight has its force mostly from other boxes.
_LEAST_SHARE = 0.1


class LoneCore(NamedTuple):
    """The energy and forces of one fragment solved alone, up to terms that no halo changes."""

    energy: float
    """The core's share of the grand potential."""
    forces: Array
    """The forces on the core's atoms, as atoms × 3. Neutral atoms stand in for the energy terms."""


_IN_VACUUM = LoneCore(0.0, np.zeros((0, 3)))


class FixedMu(NamedTuple):
    """The filling of a fragment that is solved by itself, at the μ of the whole cell."""

    mu: float
    smearing: Smearing
    multiplicity: float
    """The electrons in a full orbital: two without spin."""

    @property
    def request(self) -> LevelRequest:
        return LevelRequest(self.mu + self.smearing.tail, 0.0)

    @property
    def occupation(self) -> Occupation:
        return Occupation(self.smearing.occupation, self.mu, self.multiplicity)

    def grand_potential(self, solutions: Sequence[CoreLevels]) -> float:
        function = Occupation(self.smearing.grand_potential, self.mu, self.multiplicity)
        return float(sum(weights @ function(levels.energies) for levels, weights in solutions))


def lone_core(method: FragmentMethod, number: int, potentials: BySpin, filling: FixedMu) -> Lazy:
    """The deferred `LoneCore` of the fragment with this index, in each spin's potential."""
    fermions, core = method.sampled(method.first), method.cores.region(number)
    grid, ions = fermions.grid, fermions.ions
    shapes = on_grid.shapes_for(method.bases, grid, 1.0)
    assert ions
    edges, all_sites = [(part.start, part.stop) for part in core], ions.sites(grid)
    if method.cuts:
        of_boxes = SharedByBoxes.of(fermions, method.cuts, method.distinct_kpoints, method.bases)
        windows = [field.window(of_boxes.fragment(core).readable(grid)) for field in potentials]
        nearby = next(sites_by_chunk(all_sites, grid, edges, of_boxes.site_reach))
        return Lazy(_lone_box, windows, core, nearby, of_boxes, filling, shapes)

    of_cell = SharedByClusters.of(fermions, method.bases, method.halo)
    depths = np.ceil((of_cell.cluster_reach + of_cell.radius) / grid.plane_spacing).astype(int)
    starts, stops = np.transpose(edges)
    first, end = grid.onto_box(starts - depths), grid.onto_box(stops + depths - 1) + 1
    window = Grid(grid.steps * (end - first)[:, None], tuple(end - first), OPEN, np.zeros(3))
    nearby = next(sites_by_chunk(all_sites, grid, edges, of_cell.site_reach))
    home = Sites(nearby.coordinates - first, nearby.kinds, np.arange(len(nearby.kinds)))
    return Lazy(
        _lone_cluster,
        [field.window(tuple(map(slice, first.tolist(), end.tolist()))) for field in potentials],
        tuple(map(slice, (starts - first).tolist(), (stops - first).tolist())),
        replace(of_cell, centres=Centres(window, home, len(method.bases), (0, 0, 0))),
        neutral_profiles(ions.species, cluster_forces.FACE_REACH),
        filling,
        shapes,
    )


def _lone_box(
    windows: Sequence[Array],
    core: Region,
    nearby: Sites,
    shared: SharedByBoxes,
    filling: FixedMu,
    shapes: Shapes,
) -> LoneCore:
    """One box by itself, in a window of each spin's potential."""
    # An atom's images are told apart, for each has a force of its own.
    nearby = Sites(nearby.coordinates, nearby.kinds, np.arange(len(nearby.kinds)))
    box, energy, forces = Box.of(nearby, core, shared, shapes), 0.0, AtomForces.none()
    if not box:
        return _IN_VACUUM
    for window in windows:
        potential = box_tasks.potential(box, window, None, {}, shared)
        assert potential
        levels = box_tasks.solved(box, filling.request, None, potential, shared, shapes)
        energy += filling.grand_potential(levels)
        if not box.shares.any():
            continue
        spin = levels, filling.occupation, shared, shapes
        forces = forces.plus(box_forces.of_bands(box, potential, *spin))
        forces = forces.plus(box_forces.of_faces(box, *spin, np.zeros(box.fragment.shape)))
    inner = np.flatnonzero(box.shares > _LEAST_SHARE)
    inner = inner[np.lexsort(nearby.coordinates[box.atoms[inner]].T)]
    return LoneCore(energy, forces.on(box.atoms[inner]) / box.shares[inner, None])


def _lone_cluster(
    potentials: Sequence[Array],
    core: Region,
    shared: SharedByClusters,
    profiles: Profiles,
    filling: FixedMu,
    shapes: Shapes,
) -> LoneCore:
    """One cluster by itself: an open system on the grid of `shared`, in each spin's potential."""
    sites, grid = shared.centres.home, shared.centres.grid
    [window] = Layout.whole(grid.shape).regions
    cluster, inner = Cluster.of(sites, core, shared, shapes), shared.own_integrals(sites, core)
    if not cluster:
        return _IN_VACUUM
    rows = cluster_tasks.fixed_rows(shared.integrals(cluster.sites, sites))
    assert rows
    chunk = Chunk.of(cluster.sites, window, shared.centres, shared.bases)

    energy, forces = 0.0, AtomForces.none()
    for potential in potentials:
        matrix = on_grid.potential_matrix(chunk, potential, shapes).piece()
        levels = solved(cluster, filling.request, None, [matrix], shared, [rows])
        energy += filling.grand_potential(levels)
        if not inner:
            continue
        spin = levels, filling.occupation
        own_rows = Matrix.joined(inner.pairs, [matrix]).piece()
        of_tables, density = cluster_forces.of_tables(
            cluster, inner, shared, [rows], own_rows, *spin
        )
        assert density
        pulay, _ = on_grid.pulay_terms(
            chunk, potential, Matrix(inner.pairs, density.values), shapes, 1
        )
        values = cluster_tasks.density(cluster, core, *spin, shapes)
        of_terms = sites.atoms, forces_and_virial(values, core, sites, grid, profiles)[0]
        of_faces = cluster_forces.of_faces(cluster, core, values, *spin, shared, profiles, shapes)
        for part in (of_tables, of_faces, AtomForces(*pulay), AtomForces(*of_terms)):
            forces = forces.plus(part)
    return LoneCore(energy, forces.on(cluster.sites.atoms[: cluster.own_count]))
