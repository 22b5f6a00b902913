"""The back end in plane waves: eigenpairs in every box, and the density of each box's core."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.orbitals.dos import LevelAxis
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.spheres import Spheres
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.parallel.tiles import Windows
from stdask.solvers.kohn_sham.cuts.geometry import Fragment
from stdask.solvers.kohn_sham.filling import wide_edge
from stdask.solvers.kohn_sham.plane_waves.analysis import SphereSets, in_spheres, orbital_values
from stdask.solvers.kohn_sham.plane_waves.bands import band_energy, core_patch
from stdask.solvers.kohn_sham.plane_waves.box import ROUGH_MESH
from stdask.solvers.kohn_sham.plane_waves.diagonalisation import SLACK, Diagonaliser
from stdask.solvers.kohn_sham.plane_waves.empty_bands import EmptyBands, filled_bands
from stdask.solvers.kohn_sham.plane_waves.forces import derivatives, face_correction
from stdask.solvers.kohn_sham.plane_waves.state import Orbitals, box_density, by_box
from stdask.solvers.kohn_sham.solver import (
    KnownLevels,
    KohnShamSolver,
    Pass,
    PassReport,
    only_local,
    spin_potentials,
)
from stdask.solvers.kohn_sham.spectrum import Weighting
from stdask.solvers.levels import BandSolver, energy_scale
from stdask.system.grid import Grid
from stdask.system.symmetry import Symmetry
from stdask.terms.parts import Potential

# The orbitals' error: a share of the loop's last residual, up to a bound, or of its tolerance.
_RESIDUAL_SHARE, _ROUGHEST, _TOLERANCE_SHARE = 0.025, 7.5e-3, 0.15


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaneWavePass(Pass[Orbitals]):
    """A pass whose orbitals are the start of the next."""


@dataclass(eq=False)
class PlaneWaveSolver(KohnShamSolver[PlaneWavePass], BandSolver):
    """A whole cell is a single box."""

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
        """Each box is weighted by its core. `oversampling` chooses a mesh other than its own."""
        patches, threads = [], self.diagonaliser.threads()
        for box, sets in zip(self.diagonaliser.boxes, by_box(state.spectrum), strict=True):
            chosen = (orbitals for orbitals in sets if orbitals.spin in spins)
            in_box = box_density(chosen, weighting, oversampling, threads)
            patches.append(self._mean(Lazy(core_patch, box, in_box).beside(in_box)))
        places = self._windows(Fragment.patch)
        return Field.of_blocks(places.layout, patches).added_into(state.layout, places)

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
        for box, sets in zip(self.diagonaliser.boxes, by_box(state.spectrum), strict=True):
            parts = [orbitals.task(derivatives, occupation, threads) for orbitals in sets]
            virials += [part[1] for part in parts]
            if atoms := box.core_atoms:
                forces = total([part[0] for part in parts])
                pieces.append(Lazy(_symmetric_forces, atoms.numbers, forces, self.symmetry))
            if box.atoms and box.fragment.is_cut and self.fermions.ions:
                density = box_density(sets, occupation, None, threads)
                pieces.append(Lazy(face_correction, box, density, self.fermions.ions.species))
        virial = total(virials)
        return pieces, Lazy(self.symmetry.stress, virial) if self.symmetry else virial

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
        spheres = Lazy.holding(SphereSets.of(Spheres.of(self.fermions.ions.species), cutoff))
        return [
            orbitals.task(in_spheres, np.ones_like, orbitals.energies, spheres, axis, threads)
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
        """Other k-points may have fewer waves than Γ, and the highest bands mean nothing."""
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

    def _empty(self, residual: float = 0.0) -> EmptyBands:
        return EmptyBands.of(self._is_cut, energy_scale(self.fermions), residual)

    def _folded(self, potentials: Sequence[Potential]) -> list[list[Lazy]]:
        """Each spin's potential in each box."""
        return [self._in_boxes(only_local(potential)) for potential in potentials]

    def _in_boxes(self, field: Field) -> list[Lazy]:
        windows = field.windows(self._windows(Fragment.readable))
        pairs = zip(self.diagonaliser.boxes, windows.blocks, strict=True)
        # A lopsided potential would enter the energy of fewer k-points in the first order.
        return [self._mean(Lazy(box.fragment.folded, window, box.grid)) for box, window in pairs]

    def _mean(self, values: Lazy) -> Lazy:
        return Lazy(self.symmetry.field, values) if self.symmetry else values

    def _windows(self, region: Callable[[Fragment, Grid], Region]) -> Windows:
        regions = [region(box.fragment, box.grid) for box in self.diagonaliser.boxes]
        return Windows.of_regions(regions, self.box_counts)


def _symmetric_forces(
    atoms: Array, forces: Array, symmetry: Symmetry | None
) -> tuple[Array, Array]:
    if symmetry is None:
        return atoms, forces
    on_all = np.zeros_like(symmetry.fractions)
    on_all[atoms] = forces
    return np.arange(len(on_all)), symmetry.forces(on_all)
