"""The back end of a whole cell: V → ⟨φ|V|φ⟩ by chunk → P → n = Σ φ P φ by chunk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Region
from stdask.bases.basis import Basis, function_count
from stdask.orbitals.atom_matrices import symmetric_matrices
from stdask.orbitals.dos import LevelAxis
from stdask.orbitals.kpoints import KPoint
from stdask.parallel.field import Field, Own, integral
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import analysis, on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import EDGE, Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import Integrals, Tables, tables_of
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.shells import AtomMatrices, atom_matrices
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.symmetric import GroupMean
from stdask.solvers.kohn_sham.atomic_orbitals.states import LEAST_STATES, StatesAtMu
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import BatchLevels, ExactSolver
from stdask.solvers.kohn_sham.atomic_orbitals.whole.levels import Batch, SpinOperator, eigenpairs_at
from stdask.solvers.kohn_sham.filling import SPIN_EXCESS, band_count, particle_count
from stdask.solvers.kohn_sham.solver import KohnShamSolver, Pass, PassReport, spin_potentials
from stdask.solvers.kohn_sham.spectrum import KnownLevels, Weighting
from stdask.solvers.levels import BandSolver
from stdask.system.symmetry import Symmetry
from stdask.terms.nearby import nearby_sites
from stdask.terms.parts import DENSITY, TAU, Potential, is_on_grid

# The least error of the density for which single precision serves for the levels.
_SINGLE_FOR_LEVELS = 3e-4
# Larger systems get no `rounding_correction`, which only tiny finite differences would show.
_MOST_ATOMS_IN_DOUBLE = 64
# The matrix, the levels and the density each take this share of a pass's progress bar.
_STAGE = 1 / 3


class GridSums(NamedTuple):
    """One spin's density, and by chunk the forces and the virial as the functions move."""

    density: Field
    forces: Field
    virials: Field


@dataclass(frozen=True, eq=False, kw_only=True)
class WholePass(Pass[BatchLevels]):
    """The state that an iteration leaves in a whole cell. The next reads only its band count."""

    operators: Sequence[Lazy]
    """The `SpinOperator` of each spin."""
    density_matrices: Sequence[Lazy]
    shapes: Lazy
    sums: Sequence[GridSums]
    """The sums of each spin over the grid."""


@dataclass(eq=False)
class AtomicOrbitalSolver(KohnShamSolver[WholePass], BandSolver):
    """Dense eigenproblems of the whole cell, at each k-point."""

    bases: tuple[Basis, ...]
    kpoints: Mapping[KPoint, float]
    symmetry: Symmetry | None
    """The symmetry that stands in for k-points."""
    density_progress = _STAGE

    def __post_init__(self) -> None:
        grid, ions, spins = self.fermions.grid, self.fermions.ions, 1 + self.fermions.spin
        assert ions
        self._ions, self._radius = ions, max(basis.radius for basis in self.bases)
        self.tables = tables_of(self.bases, ions.species, self.fermions.projections)
        # Two atoms that reach one block may lie its diagonal farther apart than any that overlap.
        beyond = max(EDGE * grid.spacing.sum(), self.tables.projectors.radii.max())
        self._centres = Centres.of(ions, grid, 2 * self._radius + beyond)
        self._tables = Lazy.holding(self.tables)
        self._integrals = Lazy(Integrals.of, self._centres, self._tables, self.runner.threads)
        degrees = tuple(basis.degrees for basis in self.bases)
        self._mean = Lazy(_group_mean, self.symmetry, self._integrals, degrees)
        functions = function_count(self.bases, ions.kinds)
        self._exact = ExactSolver(self._integrals, functions, self.kpoints, spins, self.runner)
        self._states = StatesAtMu.of(self.fermions, self.smearing)
        self._chunks: dict[Layout, Field] = {}

    def levels(
        self, potentials: Sequence[Potential], earlier: object, tolerance: float, residual: float
    ) -> WholePass:
        fermions, smearing = self.fermions, self.smearing
        shapes = on_grid.shapes_for(self.bases, fermions.grid, tolerance)
        operators = self._operators(potentials, shapes)
        self.progress(_STAGE)

        bands = band_count(particle_count(fermions) * (SPIN_EXCESS if fermions.spin else 1))
        if isinstance(earlier, WholePass):
            bands = max(bands, earlier.spectrum.orbital_count)
        is_rough = max(tolerance, residual / 10) >= _SINGLE_FOR_LEVELS
        spectrum = self._exact.spectrum(operators, fermions.filling, smearing, bands, is_rough)
        self.progress(_STAGE)

        by_spin = (spectrum.of_spins([spin]) for spin in spectrum.spins)
        matrices = [self._mean_matrix(sets, smearing.occupation) for sets in by_spin]
        return WholePass(
            potentials=potentials,
            spectrum=spectrum,
            operators=operators,
            density_matrices=matrices,
            shapes=shapes,
            sums=[self._sums(*pair, shapes) for pair in zip(potentials, matrices, strict=True)],
        )

    def density(self, state: WholePass, spin: int) -> Field:
        """One spin's density, from the density matrix that the state keeps for the forces."""
        if self.expects_forces:
            return state.sums[spin].density
        return self._on_grid(state.density_matrices[spin], state.layout, state.shapes)

    def further_density(self, state: WholePass, spin: int, name: str) -> Field:
        if name == TAU:
            return self._on_grid(state.density_matrices[spin], state.layout, state.shapes, TAU)
        calls = [
            levels.task(Batch.occupations, self.smearing.occupation, levels.energies, name)
            for levels in state.spectrum.of_spins([spin])
        ]
        matrices = total(calls)
        if self.symmetry:
            degrees = self.tables.shells.degrees(name)[self._ions.kinds]
            matrices = Lazy(symmetric_matrices, matrices, degrees, self.symmetry)
        return Field.of_blocks(state.potentials[spin].parts[name].layout, [matrices])

    def band_sum(self, state: WholePass, spins: Sequence[int], weighting: Weighting) -> Field:
        matrix = self._mean_matrix(state.spectrum.of_spins(spins), weighting)
        return self._on_grid(matrix, state.layout, state.shapes)

    def states_at_mu(self, state: WholePass, residual: float) -> Field:
        delta = self._states.delta(residual)
        if state.spectrum.sums(delta).sum() < LEAST_STATES:
            return self._chunks_of(state.layout).map(_zeros, Own.REGION)
        matrix = _band_matrix(state.spectrum.sets, delta)
        [shares] = self.runner.run(Lazy(_mulliken, self._integrals, matrix))
        shares = np.maximum(self.symmetry.scalars(shares) if self.symmetry else shares, 0)
        return self._states.atoms(state.layout).field(shares)

    def report(self, state: WholePass, densities: Sequence[Field], tolerance: float) -> PassReport:
        sums = [density.map(np.sum).total() for density in densities]
        particles, volume = self.counts(state.spectrum).sum(), self.fermions.grid.point_volume
        diagnostics = {
            "missed_charge": Lazy(_missed_charge, particles, sums, volume),
            "ridge_energy": Lazy(Integrals.ridge_energy, self._integrals, state.density_matrices),
        }
        found = [part for sums in state.sums for part in sums[1:] if self.expects_forces]
        return PassReport(diagnostics, keep=[*state.density_matrices, *found])

    def rounding_correction(self, potential: Potential, state: WholePass) -> float:
        if len(self._ions) > _MOST_ATOMS_IN_DOUBLE:
            return 0.0
        shapes = on_grid.shapes_for(self.bases, self.fermions.grid, 0.0)
        densities, potentials = [], []
        for matrix, felt in zip(state.density_matrices, state.potentials, strict=True):
            for name in filter(is_on_grid, felt.parts):
                densities.append(self._on_grid(matrix, state.layout, shapes, name))
                potentials.append(felt.parts[name])
        pairs = zip(state.density_matrices, state.operators, strict=True)
        exact, rounded = self.runner.run(
            integral(densities, potentials, self.fermions.grid.point_volume),
            total([Lazy(_energy_on_grid, *pair) for pair in pairs]),
        )
        return float(exact - rounded)

    def derivatives(self, state: WholePass) -> tuple[Sequence[Lazy], Lazy]:
        occupation, weights = self.smearing.occupation, []
        for levels in state.spectrum.sets:
            operator = state.operators[levels.spin]
            weights.append(levels.task(Batch.derivatives, occupation, levels.energies, operator))
        of_tables = Lazy(Tables.derivatives, self._tables, weights, self.runner.threads)
        if self.symmetry:
            of_tables = Lazy(_symmetric, of_tables, self.symmetry)
        pieces, virials = [of_tables[0]], [of_tables[1]]
        by_spin = zip(state.sums, state.operators, state.density_matrices, strict=True)
        for sums, operator, matrix in by_spin:
            pieces += sums.forces.blocks
            # The terms have thinned the density as the volume grows, but its functions are rigid.
            virials += [sums.virials.total(), Lazy(_dilation, matrix, operator)]
        return pieces, total(virials)

    def levels_up_to(
        self, state: WholePass, ceiling: float, thrifty: bool, residual: float
    ) -> KnownLevels:
        return self._exact.reaching(state.spectrum, state.operators, ceiling)

    def in_spheres(self, state: WholePass, axis: LevelAxis) -> Sequence[Lazy]:
        tables = Lazy.holding(analysis.sphere_tables(self.bases, self._ions.species))
        weights, calls = np.ones(len(self._ions)), []
        projection = Lazy(analysis.SphereProjection.of, self._centres, tables, weights)
        for levels in state.spectrum.sets:
            columns = (levels.kpoints, levels.weights[:, 0], levels.energies, levels.vectors)
            calls.append(Lazy(_in_spheres, projection, axis, *columns).beside(levels.vectors))
        return calls

    @property
    def mesh(self) -> Mapping[KPoint, float]:
        return self.kpoints

    @property
    def most_bands(self) -> int:
        return self._exact.functions

    def eigenproblems(
        self, potential: Potential, kpoints: Sequence[KPoint], count: int
    ) -> list[Lazy]:
        shapes = on_grid.shapes_for(self.bases, self.fermions.grid, 1.0)
        operators = self._operators(spin_potentials(potential), shapes)
        threads = self.runner.threads if len(kpoints) * len(operators) == 1 else 1
        return [
            Lazy(eigenpairs_at, kpoint, self._integrals, operator, count, threads)
            for operator in operators
            for kpoint in kpoints
        ]

    def orbital(self, orbitals: Lazy, kpoint: KPoint, band: int, layout: Layout) -> Field:
        sites = nearby_sites(self._ions, self.fermions.grid, layout, self._radius)
        common = (self._centres, self.bases, orbitals[:, band], kpoint)
        return sites.map(analysis.orbital_values, Own.REGION, *common)

    def _operators(self, potentials: Sequence[Potential], shapes: Lazy) -> list[Lazy]:
        """The `SpinOperator` of each spin's potential, kept on the workers."""
        chunks, operators = self._chunks_of(potentials[0].layout), []
        for potential in potentials:
            arguments = (potential.total, shapes, Own.THREADS, potential.parts.get(TAU))
            halves = chunks.map(on_grid.half_potential, *arguments).blocks
            matrices = atom_matrices(potential, self.fermions.projections)
            operators.append(Lazy(_operator, self._integrals, self._mean, halves, matrices))
        self.runner.run(keep=[chunks, self._integrals, self._mean, *operators])
        return operators

    def _sums(self, potential: Potential, matrix: Lazy, shapes: Lazy) -> GridSums:
        arguments = (potential.total, matrix, shapes, Own.THREADS, potential.parts.get(TAU))
        chunks = self._chunks_of(potential.layout)
        sums = chunks.map(on_grid.density_and_pulay_terms, *arguments, self.expects_forces)
        return GridSums(sums[0], sums[1], sums[2])

    def _mean_matrix(self, sets: Sequence[BatchLevels], weighting: Weighting) -> Lazy:
        """The matrix Σ w weighting(ε − μ) |c⟩⟨c| of these levels, averaged over the symmetry."""
        return Lazy(GroupMean.__call__, self._mean, _band_matrix(sets, weighting))

    def _on_grid(self, matrix: Lazy, layout: Layout, shapes: Lazy, name: str = DENSITY) -> Field:
        """The density of a density matrix on the grid, or its τ if that is `name`."""
        chunks = self._chunks_of(layout)
        return chunks.map(on_grid.density, Own.REGION, matrix, shapes, Own.THREADS, name)

    def _chunks_of(self, layout: Layout) -> Field:
        if layout not in self._chunks:
            sites = nearby_sites(self._ions, self.fermions.grid, layout, self._radius)
            self._chunks[layout] = sites.map(Chunk.of, Own.REGION, self._centres, self.bases)
        return self._chunks[layout]


def _band_matrix(sets: Sequence[BatchLevels], weighting: Weighting) -> Lazy:
    """The sparse matrix Σ w weighting(ε − μ) |c⟩⟨c|, over the eigenvectors c of all sets."""
    return total([levels.task(Batch.band_sum, weighting) for levels in sets])


def _group_mean(
    symmetry: Symmetry | None, integrals: Integrals, degrees: Sequence[Sequence[int]]
) -> GroupMean:
    return GroupMean.of(symmetry, integrals.pairs, degrees) if symmetry else GroupMean([])


def _operator(
    integrals: Integrals, mean: GroupMean, halves: list[Matrix], matrices: AtomMatrices
) -> SpinOperator:
    half = Matrix.joined(integrals.pairs, map(Matrix.piece, halves))
    return SpinOperator(mean(half + half.transposed()), matrices)


def _in_spheres(projection: analysis.SphereProjection, axis: LevelAxis, *columns: Array) -> Array:
    """The binned DOS of one batch, from its k-points, weights, energies and vectors."""
    return projection.binned(zip(*columns, strict=True), axis)


def _missed_charge(particles: float, sums: list[float], point_volume: float) -> float:
    return float(particles - point_volume * sum(sums))


def _zeros(_: Chunk, region: Region) -> Array:
    return np.zeros([part.stop - part.start for part in region], np.float32)


def _energy_on_grid(density: Matrix, potential: SpinOperator) -> float:
    """The energy ∫ V n + ∫ v_tau τ, from the density matrix and the potential's matrix."""
    return float(density.values @ potential.on_grid.values)


def _dilation(density: Matrix, potential: SpinOperator) -> Array:
    return _energy_on_grid(density, potential) * np.eye(3)


def _mulliken(integrals: Integrals, matrix: Matrix) -> Array:
    return matrix.by_atom(integrals.overlap)


def _symmetric(
    derived: tuple[tuple[Array, Array], Array], symmetry: Symmetry
) -> tuple[tuple[Array, Array], Array]:
    (atoms, forces), virial = derived
    return (atoms, symmetry.forces(forces)), symmetry.stress(virial)
