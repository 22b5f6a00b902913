"""The back end in clusters. The matrices are spread by atom, and only neighbours' rows travel."""

from collections.abc import Sequence
from dataclasses import dataclass

from stdask.parallel.field import Field, Own
from stdask.parallel.halo import neighbours
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.atomic_orbitals.clusters import forces, tasks
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import Cluster, SharedByClusters
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.levels import solved
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.histogram import SpinLevels
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.solver import FragmentPass, FragmentSolver
from stdask.solvers.kohn_sham.cuts.faces import neutral_profiles
from stdask.solvers.kohn_sham.spectrum import Weighting
from stdask.terms.nearby import nearby_sites
from stdask.terms.parts import DENSITY, TAU, Potential


@dataclass(eq=False)
class ClusterSolver(FragmentSolver):
    """The back end in molecular fragments. Each keeps its own atoms' rows of ⟨φ|V|φ⟩."""

    halo: float
    rough_residual = 0.05
    solve_task = staticmethod(solved)
    ridge_task = staticmethod(tasks.ridge_energy)
    spheres_task = staticmethod(tasks.in_spheres)

    def __post_init__(self) -> None:
        super().__post_init__()
        grid, ions = self.fermions.grid, self.fermions.ions
        assert ions
        shared = SharedByClusters.of(self.fermions, self.bases, self.halo)
        self._radius, self._reach = shared.radius, shared.cluster_reach
        self.shared = self.on_every_core(shared)
        self._sites = nearby_sites(ions, grid, self.cores, shared.site_reach)
        self._integrals = self.shared.map(SharedByClusters.own_integrals, self._sites, Own.REGION)
        self._fixed = self._around(self._integrals.map(tasks.fixed_rows), self._reach)

    def make_fragments(self, shapes: Lazy) -> Field:
        clusters = self._sites.map(Cluster.of, Own.REGION, self.shared, shapes)
        self.runner.run(keep=[clusters, self._integrals, self._fixed, self._sites, self.shared])
        return clusters

    def take_potential(self, potential: Potential, matrices: Lazy, shapes: Lazy) -> Field:
        v_tau = potential.parts.get(TAU)
        pieces = self.fragments.map(tasks.potential_piece, potential.total, v_tau, shapes)
        return self._integrals.map(tasks.potential_rows, self._around(pieces, self._radius))

    def level_inputs(self, by_core: Field, matrices: Lazy, shapes: Lazy) -> Sequence[Field | Lazy]:
        return self._around(by_core, self._reach), self.shared, self._fixed, matrices

    def spin_sum(
        self, state: FragmentPass, levels: SpinLevels, weighting: Weighting, name: str = DENSITY
    ) -> Field:
        arguments = (*levels.weighted(weighting), state.shapes, name)
        return self.fragments.map(tasks.density, Own.REGION, *arguments).regroup(state.layout)

    def core_occupations(self, levels: SpinLevels, name: str) -> Field:
        spin = levels.weighted(self.smearing.occupation)
        return self.fragments.map(tasks.occupations, *spin, self.shared, self._fixed, name)

    def states_at_mu(self, state: FragmentPass, residual: float) -> Field:
        atoms, grid = self.states.atoms(self.cores), self.fermions.grid
        delta = self.states.delta(residual)
        spins = [list(levels.weighted(delta)) for levels in state.spectrum.sets]
        shares = self.fragments.map(tasks.shares_at_mu, self._integrals, spins)
        around = self._around(shares, max(atoms.radii))
        return self._sites.map(tasks.states, Own.REGION, around, grid, atoms.profiles())

    def core_forces(self, state: FragmentPass, levels: SpinLevels) -> list[Field]:
        clusters, (rows, matrices) = self.fragments, state.taken[levels.spin]
        potential = state.potentials[levels.spin]
        spin = levels.weighted(self.smearing.occupation)
        fixed = (self._integrals, self.shared, self._fixed)
        both = clusters.map(forces.of_tables, *fixed, rows, *spin, matrices)
        around, v_tau = self._around(both[1], self._radius), potential.parts.get(TAU)
        assert self.fermions.ions
        profiles = Lazy(neutral_profiles, self.fermions.ions.species, forces.FACE_REACH)
        density = state.density.by_spin()[levels.spin].regroup(self.cores)
        faces = (Own.REGION, density, *spin, self.shared, profiles, state.shapes)
        return [
            both[0],
            clusters.map(forces.of_grid, potential.total, v_tau, around, state.shapes),
            clusters.map(forces.of_faces, *faces),
        ]

    def _around(self, field: Field, reach: float) -> Field:
        """For each fragment, a list of the field's blocks in the cores within `reach` bohr."""
        tiles = neighbours(field, self.cores, self.fermions.grid, reach)
        return Field(self.cores, tasks.present, tiles)
