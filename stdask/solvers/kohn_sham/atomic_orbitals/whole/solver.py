"""From a potential to its density: V → ⟨φ|V|φ⟩ by chunk → P → n = Σ φ P φ by chunk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from stdask.arrays import Array, Region
from stdask.bases.basis import Basis, function_count
from stdask.orbitals.dos import LevelAxis, LevelWindow
from stdask.orbitals.fermi_edge import FermiEdge
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.mesh_levels import MeshLevels
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field, Own, integral, scaled_to
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.solvers.interface import SINGLE_PRECISION_TOLERANCE, Fermions, Solution
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.analysis import (
    SphereProjection,
    orbital_values,
    sphere_tables,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import EDGE, Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import (
    RIDGE,
    Integrals,
    Tables,
    derivatives,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.symmetric import GroupMean
from stdask.solvers.kohn_sham.atomic_orbitals.states import LEAST_STATES, StatesAtMu
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import ExactSolver, Spectrum
from stdask.solvers.kohn_sham.atomic_orbitals.whole.levels import eigenpairs_at
from stdask.solvers.kohn_sham.filling import (
    SPIN_EXCESS,
    band_count,
    fermi_levels,
    particle_count,
)
from stdask.solvers.levels import BandSolver, ElectronicStructure, LevelWeight
from stdask.system.symmetry import Symmetry
from stdask.terms.nearby import nearby_sites
from stdask.terms.parts import Density, Potential
from stdask.terms.spin import BySpin

# The least error of the density for which single precision serves for the levels.
_SINGLE_FOR_LEVELS = 3e-4
# Larger systems are spared the last pass in double precision, which only tiny steps would show.
_MOST_ATOMS_IN_DOUBLE = 64
# Of a pass, for its progress bar: the matrix, the levels and the density.
_STAGES = 3


@dataclass(frozen=True, eq=False)
class Pass:
    """What the forces need of the last pass. The next needs only its number of bands."""

    bands: int = 0
    spectrum: Spectrum | None = None
    potentials: BySpin = ()
    potential_matrices: Sequence[Lazy] = ()
    density_matrices: Sequence[Lazy] = ()
    """These three are by spin."""
    shapes: Lazy | None = None

    def as_json(self) -> dict[str, Any]:
        return {}


class AtomicOrbitalSolver(BandSolver):
    """For one position of the atoms."""

    def __init__(
        self,
        fermions: Fermions,
        bases: tuple[Basis, ...],
        tables: Tables,
        smearing: Smearing,
        kpoints: Mapping[KPoint, float],
        symmetry: Symmetry | None,
        runner: Runner,
        advance: Advance | None,
    ) -> None:
        """`symmetry` is that which stands in for k-points."""
        assert fermions.ions
        self._fermions, self._ions, self._bases = fermions, fermions.ions, bases
        self._smearing, self._symmetry = smearing, symmetry
        self._runner, self._advance = runner, advance or (lambda _: None)
        self._radius = max(basis.radius for basis in bases)
        # Two atoms that reach one block may lie its diagonal farther apart than any that overlap.
        beyond = max(EDGE * fermions.grid.spacing.sum(), tables.projectors.radii.max())
        self._centres = Centres.of(self._ions, fermions.grid, 2 * self._radius + beyond)
        self._tables = Lazy.holding(tables)
        self._integrals = Lazy(Integrals.of, self._centres, self._tables, runner.threads)
        degrees = [basis.degrees for basis in bases]
        self._mean = Lazy(_group_mean, symmetry, self._integrals, tuple(degrees))
        functions = function_count(bases, self._ions.kinds)
        self._exact = ExactSolver.of(self._integrals, functions, kpoints, 1 + fermions.spin, runner)
        self._states = StatesAtMu.of(fermions, smearing)
        self._chunks: dict[Layout, Field] = {}

    def solve(
        self, potential: Potential, state: Any, tolerance: float, residual: float
    ) -> Solution:
        fermions, smearing, runner = self._fermions, self._smearing, self._runner
        chunks, by_spin = self._chunks_of(potential.layout), potential.by_spin()
        shapes = shapes_for(self._bases, tolerance)
        matrices = self._matrices(by_spin, shapes)
        self._advance(1 / _STAGES)

        electrons = particle_count(fermions) * (SPIN_EXCESS if fermions.spin else 1)
        bands = max(band_count(electrons), state.bands if isinstance(state, Pass) else 0)
        is_rough = max(tolerance, residual / 10) >= _SINGLE_FOR_LEVELS
        spectrum = self._exact.spectrum(matrices, fermions.filling, smearing, bands, is_rough)
        self._advance(1 / _STAGES)

        counts, spins = spectrum.sums(smearing.occupation), range(potential.spins)
        filled = [
            Lazy(_averaged, self._mean, spectrum.matrix(smearing.occupation, [spin]))
            for spin in spins
        ]
        raw = tuple(
            chunks.map(on_grid.density, Own.REGION, one, shapes, Own.THREADS) for one in filled
        )
        volume = fermions.grid.point_volume
        pairs = zip(raw, counts / volume, strict=True)
        density = Density.of_spins(tuple(scaled_to((one,), count)[0] for one, count in pairs))
        ldos = self._states_at_mu(spectrum, chunks.layout, residual)
        on_points, ridge = runner.run(
            total([one.map(np.sum).total() for one in raw]),
            Lazy(_ridge_energy, self._integrals, filled),
            keep=[*density.fields, ldos, *filled],
        )
        self._advance(1 / _STAGES)
        mu, own_mus = fermi_levels(fermions.filling, smearing, spectrum.levels(), spectrum.mus)
        return Solution(
            density,
            ldos,
            mu=mu,
            particles=float(counts.sum()),
            energy=float(spectrum.sums(smearing.grand_potential).sum() + counts @ spectrum.mus),
            state=Pass(spectrum.bands, spectrum, by_spin, matrices, filled, shapes),
            settled=True,
            diagnostics={
                "bands": spectrum.bands,
                "entropy_term": float(spectrum.sums(smearing.entropy_term).sum()),
                "fermi_dos": float(spectrum.sums(smearing.delta).sum()),
                "missed_charge": float(counts.sum() - volume * on_points),
                "ridge_energy": ridge,
                **own_mus,
            },
        )

    def rounding_correction(self, potential: Potential, state: Pass) -> float:
        if len(self._ions) > _MOST_ATOMS_IN_DOUBLE:
            return 0.0
        chunks, shapes = self._chunks_of(potential.layout), shapes_for(self._bases, 0.0)
        densities = [
            chunks.map(on_grid.density, Own.REGION, one, shapes, Own.THREADS)
            for one in state.density_matrices
        ]
        pairs = zip(state.density_matrices, state.potential_matrices, strict=True)
        exact, rounded = self._runner.run(
            integral(densities, state.potentials, self._fermions.grid.point_volume),
            total([Lazy(_trace, *pair) for pair in pairs]),
        )
        return float(exact - rounded)

    def forces(self, state: Pass) -> tuple[Sequence[Lazy], Lazy]:
        assert state.spectrum
        chunks, grid = self._chunks_of(state.potentials[0].layout), self._fermions.grid
        weights = state.spectrum.derivatives(self._smearing.occupation)
        of_tables = Lazy(derivatives, self._tables, weights, self._runner.threads)
        if self._symmetry:
            of_tables = Lazy(_symmetric, of_tables, self._symmetry)
        pieces, virials = [of_tables[0]], [of_tables[1]]
        by_spin = (state.potentials, state.potential_matrices, state.density_matrices)
        for potential, elements, matrix in zip(*by_spin, strict=True):
            both = chunks.map(on_grid.pulay_terms, potential, matrix, state.shapes, Own.THREADS)
            pieces += both[0].blocks
            # The terms have thinned the density as the volume grows, but its functions are rigid.
            virials += [both[1].total(), Lazy(_dilation, matrix, elements)]
        return pieces, Lazy(np.divide, total(virials), grid.volume)

    def fermi_edge(self, state: Pass) -> FermiEdge:
        spectrum = state.spectrum
        assert spectrum
        mesh = self._mesh_levels(spectrum, spectrum.bands)
        return FermiEdge.of(spectrum.levels(), particle_count(self._fermions), mesh)

    def electronic_structure(
        self, potential: Potential, state: Pass, window: LevelWindow, thrifty: bool
    ) -> ElectronicStructure:
        assert state.spectrum
        ceiling = window.ceiling(state.spectrum.mus)
        spectrum = self._exact.reaching(state.spectrum, state.potential_matrices, ceiling)
        channels = spectrum.channels
        axis = window.axis(min(one.energies.min() for one in channels), ceiling)
        dos = axis.density_of_states(
            spectrum.levels(), potential.spins, self._in_spheres(spectrum, axis)
        )
        first_empty = spectrum.below(spectrum.mus.max() + self._smearing.tail) + 1
        count = max(spectrum.below(ceiling), first_empty)
        return ElectronicStructure(dos, self._mesh_levels(spectrum, count))

    def weighted_densities(
        self, potential: Potential, state: Pass, weights: Sequence[LevelWeight], ceiling: float
    ) -> list[Field]:
        assert state.spectrum
        spectrum = self._exact.reaching(state.spectrum, state.potential_matrices, ceiling)
        spectrum, spins = replace(spectrum, mus=0 * spectrum.mus), range(potential.spins)
        chunks = self._chunks_of(potential.layout)
        matrices = (Lazy(_averaged, self._mean, spectrum.matrix(one, spins)) for one in weights)
        return [
            chunks.map(on_grid.density, Own.REGION, one, state.shapes, Own.THREADS)
            for one in matrices
        ]

    @property
    def most_bands(self) -> int:
        return self._exact.functions

    def eigenproblems(
        self, potential: Potential, kpoints: Sequence[KPoint], count: int
    ) -> list[Lazy]:
        matrices = self._matrices(potential.by_spin(), shapes_for(self._bases, 1.0))
        threads = self._runner.threads if len(kpoints) * len(matrices) == 1 else 1
        return [
            Lazy(eigenpairs_at, kpoint, self._integrals, matrix, count, threads)
            for matrix in matrices
            for kpoint in kpoints
        ]

    def orbital(self, orbitals: Lazy, kpoint: KPoint, band: int, layout: Layout) -> Field:
        sites = nearby_sites(self._ions, self._fermions.grid, layout, self._radius)
        common = (self._centres, self._bases, orbitals[:, band], kpoint)
        return sites.map(orbital_values, Own.REGION, *common)

    def _mesh_levels(self, spectrum: Spectrum, count: int) -> MeshLevels:
        energies = {
            (channel.spin, kpoint): row
            for channel in spectrum.channels
            for kpoint, row in zip(channel.batch.kpoints, channel.energies, strict=True)
        }
        return MeshLevels.of(energies, self._exact.weights, count, spectrum.mus, self._smearing)

    def _matrices(self, potentials: BySpin, shapes: Lazy) -> list[Lazy]:
        """Of each spin's potential. They are kept."""
        chunks = self._chunks_of(potentials[0].layout)
        halves = (chunks.map(on_grid.half_potential, v, shapes, Own.THREADS) for v in potentials)
        matrices = [Lazy(_whole, self._integrals, self._mean, one.blocks) for one in halves]
        self._runner.run(keep=[chunks, self._integrals, self._mean, *matrices])
        return matrices

    def _in_spheres(self, spectrum: Spectrum, axis: LevelAxis) -> Sequence[Array]:
        """The bins by spin."""
        tables = Lazy.holding(sphere_tables(self._bases, self._ions.species))
        projection = Lazy(SphereProjection.of, self._centres, tables, np.ones(len(self._ions)))
        by_spin: list[list[Lazy]] = [[] for _ in spectrum.mus]
        for one in spectrum.channels:
            levels = Lazy(_zipped, one.batch.kpoints, one.multiplicities, one.energies, one.vectors)
            task = Lazy(SphereProjection.binned, projection, levels.beside(one.vectors), axis)
            by_spin[one.spin].append(task.beside(one.vectors))
        return self._runner.run(*map(total, by_spin))

    def _chunks_of(self, layout: Layout) -> Field:
        if layout not in self._chunks:
            sites = nearby_sites(self._ions, self._fermions.grid, layout, self._radius)
            self._chunks[layout] = sites.map(Chunk.of, Own.REGION, self._centres, self._bases)
        return self._chunks[layout]

    def _states_at_mu(self, spectrum: Spectrum, layout: Layout, residual: float) -> Field:
        delta = self._states.delta(residual)
        if spectrum.sums(delta).sum() < LEAST_STATES:
            return self._chunks_of(layout).map(_zeros, Own.REGION)
        matrix = spectrum.matrix(delta, range(len(spectrum.mus)))
        [shares] = self._runner.run(Lazy(_mulliken, self._integrals, matrix))
        shares = np.maximum(self._symmetry.scalars(shares) if self._symmetry else shares, 0)
        return self._states.atoms(layout).field(shares)


def shapes_for(bases: tuple[Basis, ...], tolerance: float) -> Lazy:
    """In the precision that a density of this error needs."""
    dtype = np.dtype(np.float32 if tolerance >= SINGLE_PRECISION_TOLERANCE else np.float64)
    return Lazy.holding(_shapes(bases, dtype))


_shapes = lru_cache(maxsize=4)(Shapes.of)


def _group_mean(
    symmetry: Symmetry | None, integrals: Integrals, degrees: Sequence[Sequence[int]]
) -> GroupMean:
    return GroupMean.of(symmetry, integrals.pairs, degrees) if symmetry else GroupMean([])


def _averaged(mean: GroupMean, matrix: Matrix) -> Matrix:
    return mean(matrix)


def _whole(integrals: Integrals, mean: GroupMean, halves: list[Matrix]) -> Matrix:
    half = Matrix.joined(integrals.pairs, map(Matrix.piece, halves))
    return mean(half + half.transposed())


def _zipped(*columns: Any) -> list[tuple[Any, ...]]:
    return list(zip(*columns, strict=True))


def _zeros(_: Chunk, region: Region) -> Array:
    return np.zeros([part.stop - part.start for part in region], np.float32)


def _trace(first: Matrix, second: Matrix) -> float:
    return float(first.values @ second.values)


def _dilation(density: Matrix, potential: Matrix) -> Array:
    return _trace(density, potential) * np.eye(3)


def _mulliken(integrals: Integrals, matrix: Matrix) -> Array:
    return matrix.by_atom(integrals.overlap)


def _ridge_energy(integrals: Integrals, matrices: list[Matrix]) -> float:
    return RIDGE * float(sum(one.values[integrals.ridge].sum() for one in matrices))


def _symmetric(
    found: tuple[tuple[Array, Array], Array], symmetry: Symmetry
) -> tuple[tuple[Array, Array], Array]:
    (atoms, forces), virial = found
    return (atoms, symmetry.forces(forces)), symmetry.stress(virial)
