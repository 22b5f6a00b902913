"""The back end in plane waves: eigenpairs in every box, and the density of each box's core."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stdask.arrays import Array, Shape
from stdask.orbitals.dos import LevelAxis
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.spheres import Spheres
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.solvers.kohn_sham.filling import wide_edge
from stdask.solvers.kohn_sham.plane_waves.analysis import in_spheres, orbital_values
from stdask.solvers.kohn_sham.plane_waves.bands import band_energy, kinetic_density, shell_matrices
from stdask.solvers.kohn_sham.plane_waves.box import ROUGH_MESH
from stdask.solvers.kohn_sham.plane_waves.diagonalisation import SLACK, Diagonaliser
from stdask.solvers.kohn_sham.plane_waves.empty_bands import EmptyBands, filled_bands
from stdask.solvers.kohn_sham.plane_waves.folding import Folding
from stdask.solvers.kohn_sham.plane_waves.forces import face_correction, nonlocal_forces, virial
from stdask.solvers.kohn_sham.plane_waves.projectors import ProjectorSet
from stdask.solvers.kohn_sham.plane_waves.state import Orbitals, box_density, by_box
from stdask.solvers.kohn_sham.solver import KohnShamSolver, Pass, PassReport, spin_potentials
from stdask.solvers.kohn_sham.spectrum import KnownLevels, Weighting
from stdask.solvers.levels import BandSolver, energy_scale
from stdask.system.symmetry import Symmetry
from stdask.terms.parts import TAU, Potential

# The orbitals may err by this share of the loop's last residual, up to this bound. They need never
# be more exact than this share of the loop's tolerance.
_RESIDUAL_SHARE, _ROUGHEST, _TOLERANCE_SHARE = 0.025, 7.5e-3, 0.15


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaneWavePass(Pass[Orbitals]):
    """The state that an iteration in plane waves leaves. Its orbitals start the next."""


@dataclass(eq=False)
class PlaneWaveSolver(KohnShamSolver[PlaneWavePass], BandSolver):
    """Kohn–Sham in the plane waves of each box. A whole cell is a single box."""

    diagonaliser: Diagonaliser
    box_counts: Shape
    """The number of boxes along each axis."""
    symmetry: Symmetry | None = None
    """The symmetry that stands in for k-points."""

    def levels(
        self, potentials: Sequence[Potential], earlier: object, tolerance: float, residual: float
    ) -> PlaneWavePass:
        target = max(min(_RESIDUAL_SHARE * residual, _ROUGHEST), _TOLERANCE_SHARE * tolerance)
        start = earlier.spectrum if isinstance(earlier, PlaneWavePass) else None
        folded = self._folded(potentials)
        spectrum = self.diagonaliser.solve(folded, start, target, self.fermions.filling)
        return PlaneWavePass(potentials=potentials, spectrum=spectrum)

    def band_sum(
        self,
        state: PlaneWavePass,
        spins: Sequence[int],
        weighting: Weighting,
        oversampling: float | None = None,
    ) -> Field:
        """Σ w weighting(ε − μ) |ψ|² over some spins; with `oversampling`, from another mesh."""
        boxes, threads = by_box(state.spectrum, spins), self.diagonaliser.threads()
        in_boxes = [box_density(sets, weighting, oversampling, threads) for sets in boxes]
        return self._folding.field(in_boxes, state.layout)

    def further_density(self, state: PlaneWavePass, spin: int, name: str) -> Field:
        is_tau, layout = name == TAU, state.potentials[spin].parts[name].layout
        task = kinetic_density if is_tau else shell_matrices
        argument = self.diagonaliser.threads() if is_tau else self._folding.shells[name]
        in_boxes = [
            total([orbitals.task(task, self.smearing.occupation, argument) for orbitals in sets])
            for sets in by_box(state.spectrum, [spin])
        ]
        if is_tau:
            return self._folding.field(in_boxes, layout)
        return self._folding.matrices(in_boxes, layout, name)

    def states_at_mu(self, state: PlaneWavePass, residual: float) -> Field:
        edge = wide_edge(self.smearing, self.fermions)
        return self.band_sum(state, state.spectrum.spins, edge.delta, ROUGH_MESH)

    def report(
        self, state: PlaneWavePass, densities: Sequence[Field], tolerance: float
    ) -> PassReport:
        error = max(map(self.diagonaliser.error, state.spectrum.sets))
        return PassReport({"orbital_error": error}, settled=error <= SLACK * tolerance)

    def rounding_correction(self, potential: Potential, state: PlaneWavePass) -> float:
        if self._is_cut:  # The cores' weights are no more exact than the levels.
            return 0.0
        folded, occupation = self._folded(state.potentials), self.smearing.occupation
        exact, rounded, threads = [], 0.0, self.diagonaliser.threads()
        for orbitals in state.spectrum.sets:
            exact.append(orbitals.task(band_energy, occupation, *folded[orbitals.spin], threads))
            rounded += orbitals.weights * occupation(orbitals.excess) @ orbitals.energies
        return float(self.runner.run(total(exact))[0] - rounded)

    def derivatives(self, state: PlaneWavePass) -> tuple[Sequence[Lazy], Lazy]:
        pieces, virials = [], []
        occupation, threads = self.smearing.occupation, self.diagonaliser.threads()
        # V has no share in the orbitals' derivatives, and alone is not worth folding.
        folded = self._folded(state.potentials) if state.potentials[0].further_names else None
        for number, sets in enumerate(by_box(state.spectrum)):
            box, parts = self.diagonaliser.boxes[number], []
            for orbitals in sets:
                potential = folded[orbitals.spin][number] if folded else None
                parts.append(orbitals.task(nonlocal_forces, occupation, threads, potential))
                virials.append(orbitals.task(virial, occupation, parts[-1][1], potential))
            if atoms := box.core_atoms:
                forces = total([part[0] for part in parts])
                pieces.append(Lazy(_symmetric_forces, atoms.numbers, forces, self.symmetry))
            if box.atoms_with_projectors and box.fragment.is_cut and self.fermions.ions:
                density = box_density(sets, occupation, None, threads)
                pieces.append(Lazy(face_correction, box, density, self.fermions.ions.species))
        summed = total(virials)
        return pieces, Lazy(self.symmetry.stress, summed) if self.symmetry else summed

    def levels_up_to(
        self, state: PlaneWavePass, ceiling: float, thrifty: bool, residual: float
    ) -> KnownLevels:
        empty, folded = self._empty(residual), self._folded(state.potentials)
        spectrum = empty.reaching(self.diagonaliser, folded, state.spectrum, ceiling, thrifty)
        spectrum = spectrum.filled(self.fermions.filling)
        top = min(empty.top(orbitals.bands) for orbitals in spectrum.sets)
        known = min(empty.known(orbitals.bands) for orbitals in spectrum.sets)
        filled = filled_bands(self.diagonaliser, spectrum.sets)
        wanted = max(empty.below(spectrum.sets, ceiling), filled + 1)
        return KnownLevels(spectrum, top, max(min(wanted, known), filled))

    def in_spheres(self, state: PlaneWavePass, axis: LevelAxis) -> Sequence[Lazy]:
        assert self.fermions.ions
        cutoff, threads = self.diagonaliser.boxes[0].basis.cutoff, self.diagonaliser.threads()
        spheres = Spheres.of(self.fermions.ions.species)
        sets = [ProjectorSet.in_reciprocal_space(p, cutoff) for p in spheres.projectors]
        shared = Lazy.holding(spheres), Lazy.holding(sets)
        return [
            orbitals.task(in_spheres, np.ones_like, orbitals.energies, *shared, axis, threads)
            for orbitals in state.spectrum.sets
        ]

    @property
    def mesh(self) -> Mapping[KPoint, float] | None:
        if self._is_cut:
            return None
        spins, problems = 1 + self.fermions.spin, self.diagonaliser.problems
        return {problem.kpoint: problem.multiplicity * spins / 2 for problem in problems}

    @property
    def most_bands(self) -> int:
        """Half the waves at Γ: other k-points may have fewer, and the top bands mean nothing."""
        return len(self.diagonaliser.boxes[0].waves((0.0,) * len(self.box_counts))) // 2

    def eigenproblems(
        self, potential: Potential, kpoints: Sequence[KPoint], count: int
    ) -> list[Lazy]:
        [box], lowest = self.diagonaliser.boxes, self._empty().lowest
        threads = self.diagonaliser.threads(len(kpoints) * potential.spins)
        return [
            Lazy(lowest, box, folded, kpoint, count, threads)
            for [folded] in self._folded(spin_potentials(potential))
            for kpoint in kpoints
        ]

    def orbital(self, orbitals: Lazy, kpoint: KPoint, band: int, layout: Layout) -> Field:
        values = Lazy(orbital_values, *self.diagonaliser.boxes, orbitals, kpoint, band)
        return Field.of_blocks(Layout.whole(layout.shape), [values.beside(orbitals)])

    @property
    def _is_cut(self) -> bool:
        return max(self.box_counts) > 1

    @cached_property
    def _folding(self) -> Folding:
        return Folding(self.fermions, self.diagonaliser.boxes, self.box_counts, self.symmetry)

    def _empty(self, residual: float = 0.0) -> EmptyBands:
        return EmptyBands.of(self._is_cut, energy_scale(self.fermions), residual)

    def _folded(self, potentials: Sequence[Potential]) -> list[list[Lazy]]:
        """Each spin's `WavePotential` in each box."""
        return [self._folding.potentials(potential) for potential in potentials]


def _symmetric_forces(
    atoms: Array, forces: Array, symmetry: Symmetry | None
) -> tuple[Array, Array]:
    if symmetry is None:
        return atoms, forces
    on_all = np.zeros_like(symmetry.fractions)
    on_all[atoms] = forces
    return np.arange(len(on_all)), symmetry.forces(on_all)
