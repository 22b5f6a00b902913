"""The matrices are spread over the cores by atom, and only neighbours' blocks travel."""

from dataclasses import dataclass
from typing import Any

from stdask.orbitals.dos import LevelAxis
from stdask.parallel.field import Field, Own
from stdask.parallel.halo import neighbours
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.atomic_orbitals.clusters import forces, tasks
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import Cluster, Shared, own_integrals
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.levels import solved
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.solver import FragmentSolver, Pass, Spin
from stdask.solvers.kohn_sham.cuts.faces import neutral_profiles
from stdask.terms.nearby import nearby_sites


@dataclass(eq=False)
class ClusterSolver(FragmentSolver):
    """It takes a potential as the rows of its matrix, for each core's atoms."""

    halo: float
    rough_residual = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        grid, ions = self.fermions.grid, self.fermions.ions
        assert ions
        shared = Shared.of(ions, grid, self.bases, self.halo)
        self._radius, self._reach = shared.radius, shared.cluster_reach
        self._shared = self.on_every_core(shared)
        self._sites = nearby_sites(ions, grid, self.cores, shared.site_reach)
        self._own = self._sites.map(own_integrals, Own.REGION, self._shared)
        self._fixed = self._around(self._own.map(tasks.fixed_rows), self._reach)

    def make_fragments(self, shapes: Lazy) -> Field:
        clusters = self._sites.map(Cluster.of, Own.REGION, self._shared, shapes)
        self.runner.run(keep=[clusters, self._own, self._fixed, self._sites, self._shared])
        return clusters

    def take_potential(self, fragments: Field, potential: Field, shapes: Lazy) -> Field:
        pieces = fragments.map(tasks.potential_piece, potential, shapes)
        return self._own.map(tasks.potential_rows, self._around(pieces, self._radius))

    def level_task(self, taken: Field, shapes: Lazy) -> list[Any]:
        return [solved, self._around(taken, self._reach), self._shared, self._fixed]

    def density(self, fragments: Field, spin: Spin, shapes: Lazy, layout: Layout) -> Field:
        return fragments.map(tasks.density, Own.REGION, *spin, shapes).regroup(layout)

    def ldos(self, fragments: Field, spins: list[Spin], shapes: Lazy, layout: Layout) -> Field:
        atoms, grid = self.states.atoms(self.cores), self.fermions.grid
        shares = fragments.map(tasks.shares_at_mu, self._own, [[*one] for one in spins])
        around = self._around(shares, max(atoms.radii))
        return self._sites.map(tasks.states, Own.REGION, around, grid, atoms.profiles())

    def ridge_energies(self, fragments: Field, spin: Spin) -> Field:
        return fragments.map(tasks.ridge_energy, self._shared, *spin)

    def core_forces(self, state: Pass, index: int, spin: Spin) -> list[Field]:
        clusters, rows, potential = state.fragments, state.taken[index], state.potentials[index]
        both = clusters.map(forces.of_tables, self._own, self._shared, self._fixed, rows, *spin)
        around = self._around(both[1], self._radius)
        assert self.fermions.ions
        profiles = Lazy(neutral_profiles, self.fermions.ions.species, forces.FACE_REACH)
        return [
            both[0],
            clusters.map(forces.of_grid, potential, around, state.shapes),
            clusters.map(forces.of_faces, Own.REGION, *spin, self._shared, profiles, state.shapes),
        ]

    def in_spheres(self, fragments: Field, levels: Field, tables: Field, axis: LevelAxis) -> Field:
        return fragments.map(tasks.in_spheres, levels, self._shared, tables, axis)

    def _around(self, field: Field, reach: float) -> Field:
        """For each core, a list of what the cores within `reach` have."""
        tiles = neighbours(field, self.cores, self.fermions.grid, reach)
        return Field(self.cores, tasks.present, tiles)
