"""Kohn–Sham in atomic orbitals, in clusters."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.errors import InputError
from stdask.input.settings import MethodSettings
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.solvers.interface import Fermions, Method, PassCost, Solver
from stdask.solvers.kohn_sham.atomic_orbitals import cost
from stdask.solvers.kohn_sham.atomic_orbitals.clusters import forces, tasks
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import (
    Cluster,
    Shared,
    own_integrals,
    shell_halos,
)
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.forces import FACE_REACH
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.levels import solved
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.solver import ClusterSolver
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.forces import AtomForces
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.method import (
    IN_VACUUM,
    FixedMu,
    FragmentMethod,
    LoneCore,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.on_grid import shapes_for
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres
from stdask.solvers.kohn_sham.cuts.faces import neutral_profiles
from stdask.solvers.kohn_sham.filling import particle_count
from stdask.system.boundary import OPEN
from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, Sites, forces_and_virial
from stdask.terms.spin import BySpin
from stdask.words import by

# In bohr.
_CORE, HALO, _WIDENING = 10.0, 10.0, 3.0
# 1 meV and 0.015 eV/Å, as workflows/validation/cuts.py measures; and with a narrower halo.
_ERRORS, _NARROW_ERRORS = (3.7e-5, 2.9e-4), (1.1e-3, 1.9e-3)
# Twice the share of the electrons by which the cores' sum errs at the usual halo. Each further bohr
# about halves it.
_COUNT_ERROR = 2e-4
# Seconds of one core for a pass: for the cube of a cluster's size, and for its square.
_CUBE, _SQUARE = 1.4e-10, 1e-7
# Bytes for the square of a cluster's size: what one pass keeps, two passes, and a running task.
_ONE_PASS, _KEPT, _WORKING = 5, 10, 50
_SPARSE_COPIES = 5
# A box with so much of a halo along each axis holds as much as one with rounded edges.
_ROUNDING = 0.83


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterMethod(FragmentMethod):
    """Every axis is cut, even one with a single core."""

    core_counts: Shape
    width: float
    """Of the halo."""

    @property
    def counts(self) -> Shape:
        return self.core_counts

    @property
    def halo(self) -> float:
        return self.width

    @property
    def typical_errors(self) -> tuple[float, float]:
        return _ERRORS if self.halo >= HALO else _NARROW_ERRORS

    def solver(self, fermions: Fermions, runner: Runner, advance: Advance | None = None) -> Solver:
        shared = (fermions, self.smearing, runner, advance, self.bases, self.cores)
        return ClusterSolver(*shared, self._count_error, self.halo)

    def for_dos(self, mesh: Shape | None) -> Sequence[Method]:
        if mesh and max(mesh) > 1:
            raise InputError("kpoints: clusters have none, for their halos hold the images")
        return [self]

    def widened(self) -> "ClusterMethod":
        return replace(self, width=max(self.halo, HALO) + _WIDENING)

    def lone_core(self, number: int, potentials: BySpin, filling: FixedMu) -> Lazy:
        grid, ions, core = self.first.grid, self.sampled(self.first).ions, self.cores.region(number)
        assert ions
        of_cell = Shared.of(ions, grid, self.bases, self.halo)
        depths = np.ceil((of_cell.cluster_reach + of_cell.radius) / grid.plane_spacing).astype(int)
        starts, stops = np.transpose([(part.start, part.stop) for part in core])
        first, end = grid.onto_box(starts - depths), grid.onto_box(stops + depths - 1) + 1
        window = Grid(grid.steps * (end - first)[:, None], tuple(end - first), OPEN, np.zeros(3))
        sites = self.sites_near(core, of_cell.site_reach)
        home = Sites(sites.coordinates - first, sites.kinds, np.arange(len(sites.kinds)))
        return Lazy(
            _lone_cluster,
            [one.window(tuple(map(slice, first.tolist(), end.tolist()))) for one in potentials],
            tuple(map(slice, (starts - first).tolist(), (stops - first).tolist())),
            replace(of_cell, centres=Centres(window, home, len(self.bases), (0, 0, 0))),
            neutral_profiles(ions.species, FACE_REACH),
            filling,
            shapes_for(self.bases, 1.0),
        )

    def cost(self, fermions: Fermions, layout: Layout, cores: int, threads: int) -> PassCost:
        spins, sizes = 1 + fermions.spin, self._sizes()
        on_grid, elements = cost.grid_work(fermions, self.bases)
        seconds = spins * (on_grid + np.sum(_CUBE * sizes**3 + _SQUARE * sizes**2))
        # Fragments differ in size, and a thread takes the next when it is done.
        tasks = max(1, min(cores, int(np.sum(sizes**3) / sizes.max() ** 3)))
        squares = spins * float(np.sum(sizes**2))
        return PassCost(
            tasks=tasks,
            team=1,
            window_points=0,
            halo_overhead=0.0,
            iterations=cost.passes(fermions),
            task_seconds=float(seconds / tasks),
            task_bytes=_WORKING * float(sizes.max()) ** 2,
            kept_bytes=_KEPT * squares + spins * _SPARSE_COPIES * 8 * elements,
            unspilled_bytes=_ONE_PASS * squares,
            smaller="a smaller method.fragment, method.halo or method.basis",
        )

    def physics(self, settings: MethodSettings) -> dict[str, object]:
        cuts = f"{by(self.counts)} cores with a halo of {self.halo:.6g} bohr"
        return super().physics(settings) | {"fragment": cuts}

    def fragment_rows(self) -> list[tuple[str, str]]:
        return self.described_cuts("bohr in clusters")

    def may_miscount(self, diagnostics: Mapping[str, float]) -> bool:
        slack = self._count_error * particle_count(self.first)
        return slack > max(1.0, diagnostics["fermi_dos"] * self.smearing.width)

    def count_doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        if self.has_gap(diagnostics):
            return []
        return [
            "some levels are partly filled, so the cuts may err more than the set-up says; "
            "`stdask check` measures that"
        ]

    @property
    def _count_error(self) -> float:
        return max(_COUNT_ERROR / 2 ** max(self.halo - HALO, 0), 1e-6)

    def _sizes(self) -> Array:
        """About the functions of each cluster."""
        grid = self.first.grid
        by_halo = defaultdict[float, list[float]](lambda: [0] * len(self.bases))
        for kind, basis in enumerate(self.bases):
            for degree, halo in zip(basis.degrees, shell_halos(basis, self.halo), strict=True):
                by_halo[halo][kind] += 2 * degree + 1
        depths = _ROUNDING * np.divide(self.counts, grid.plane_spacing * grid.shape)
        return np.sum([self.sums_around(own, halo * depths) for halo, own in by_halo.items()], 0)


def core_counts(grid: Grid, edges: Sequence[float] | None) -> Shape:
    """None leaves the cores' edges to be chosen."""
    counts = np.maximum(np.rint(grid.spacing * grid.shape / (edges or _CORE)), 1)
    return tuple(counts.astype(int).tolist())


def _lone_cluster(
    potentials: Sequence[Array],
    core: Region,
    shared: Shared,
    profiles: Profiles,
    filling: FixedMu,
    shapes: Shapes,
) -> LoneCore:
    """One cluster by itself: an open system on the grid of `shared`, in potentials by spin."""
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
        levels = solved(cluster, filling.request, [matrix], None, shared, [rows])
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
