"""What the back ends in clusters and in boxes share: the levels and the density, core by core."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.errors import RunError
from stdask.orbitals.atom_matrices import summed_by_atom
from stdask.orbitals.dos import LevelAxis
from stdask.parallel.field import Field, integral
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, fold, total
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.forces import KINETIC_POWER, AtomForces
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.histogram import LevelHistogram, SpinLevels
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import (
    BUFFER,
    CoreLevels,
    LevelRequest,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.analysis import sphere_tables
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.on_grid import shapes_for
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.shells import atom_matrices
from stdask.solvers.kohn_sham.atomic_orbitals.states import StatesAtMu
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import ALL_OCCUPIED
from stdask.solvers.kohn_sham.solver import KohnShamSolver, Pass, PassReport
from stdask.solvers.kohn_sham.spectrum import FilledLevels, KnownLevels, Weighting
from stdask.system.filling import GivenParticles
from stdask.terms.parts import DENSITY, TAU, Potential, is_on_grid

# What perturbation theory may leave in the density: a share of the last residual, down to a floor.
_RESIDUAL_SHARE, _LEAST_ERROR = 0.05, 3e-5
# A first pass is taken to be the only one, as in dynamics, if its expected residual is below this
# multiple of the tolerance. Should another follow, it diagonalises again.
_ONE_PASS_RATIO = 20.0
# The shares of a pass's progress bar.
_MATRIX, _LEVELS, _DENSITY = 0.15, 0.7, 0.15


class TakenPotential(NamedTuple):
    """One spin's potential, in the form that each fragment keeps of it."""

    by_core: Field
    matrices: Lazy
    """The `AtomMatrices` of the whole cell."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FragmentPass(Pass[SpinLevels]):
    """The state that an iteration in fragments leaves, with one set of levels for each spin."""

    fragments: Field
    """A later pass can build on these levels only if it has the same fragments."""
    taken: Sequence[TakenPotential]
    shapes: Lazy


@dataclass(eq=False)
class FragmentSolver(KohnShamSolver[FragmentPass]):
    """A back end in fragments. Its fields have a block for each fragment, None in vacuum."""

    bases: tuple[Basis, ...]
    cores: Layout
    count_error: float
    """The share of the electrons that the cuts may add or lose below a gap."""
    shared: Field = field(init=False)
    """For each fragment, the tables and settings that all of them have in common."""
    solve_task: ClassVar[Callable[..., list[CoreLevels]]]
    """One spin's levels in a fragment, from the request, its last levels and `level_inputs`."""
    ridge_task: ClassVar[Callable[..., float]]
    """The energy that `RIDGE` adds to one spin's functions in a fragment's core."""
    spheres_task: ClassVar[Callable[..., Array | float]]
    """One spin's binned DOS in a fragment's atomic spheres: elements × l × energies, or 0."""
    rough_residual: ClassVar[float] = math.inf
    """From this residual up, the next pass diagonalises without trying perturbation theory."""
    density_progress = _DENSITY

    def __post_init__(self) -> None:
        self.states = StatesAtMu.of(self.fermions, self.smearing)
        self._fragments: Field | None = None

    @property
    def fragments(self) -> Field:
        """The clusters or boxes, which the first iteration makes in its own precision."""
        assert self._fragments
        return self._fragments

    @abstractmethod
    def make_fragments(self, shapes: Lazy) -> Field:
        """Make each fragment's cluster or box, and keep it on the workers."""

    @abstractmethod
    def take_potential(self, potential: Potential, matrices: Lazy, shapes: Lazy) -> Field:
        """What the fragments keep of one spin's potential, whose `AtomMatrices` are `matrices`."""

    @abstractmethod
    def level_inputs(self, by_core: Field, matrices: Lazy, shapes: Lazy) -> Sequence[Field | Lazy]:
        """The last arguments of `solve_task`, from the two parts of a `TakenPotential`."""

    @abstractmethod
    def spin_sum(
        self, state: FragmentPass, levels: SpinLevels, weighting: Weighting, name: str = DENSITY
    ) -> Field:
        """One spin's Σ w weighting(ε − μ) |ψ|², or its τ, on the potential's chunks."""

    @abstractmethod
    def core_occupations(self, levels: SpinLevels, name: str) -> Field:
        """For each fragment, a list of (atoms, its share of their occupation matrices `name`)."""

    @abstractmethod
    def core_forces(self, state: FragmentPass, levels: SpinLevels) -> list[Field]:
        """One spin's forces, as fields with an `AtomForces` for each fragment, to be added up."""

    def levels(
        self, potentials: Sequence[Potential], earlier: object, tolerance: float, residual: float
    ) -> FragmentPass:
        shapes = shapes_for(self.bases, self.fermions.grid, tolerance)
        self._fragments = self._fragments or self.make_fragments(shapes)
        taken = []
        for potential in potentials:
            matrices = atom_matrices(potential, self.fermions.projections)
            taken.append(TakenPotential(self.take_potential(potential, matrices, shapes), matrices))
        self.runner.run(keep=[part for potential in taken for part in potential])
        self.progress(_MATRIX)

        last = None
        if isinstance(earlier, FragmentPass) and earlier.fragments is self.fragments:
            last = earlier.spectrum
        may_end = last is None and residual < _ONE_PASS_RATIO * tolerance
        spectrum = self._spectrum(taken, shapes, last, residual, low_only=may_end)
        held, counts = spectrum.sums(self.smearing.occupation), self.counts(spectrum)
        if (held < counts - max(2 * self.count_error, 1e-6) * counts.sum()).any():
            raise RunError(ALL_OCCUPIED)
        return FragmentPass(
            potentials=potentials,
            spectrum=spectrum,
            fragments=self.fragments,
            taken=taken,
            shapes=shapes,
        )

    def counts(self, spectrum: FilledLevels[SpinLevels]) -> Array:
        """The particles asked for in each spin, which the fragments' levels hold only nearly."""
        filling, held = self.fermions.filling, spectrum.sums(self.smearing.occupation)
        assert isinstance(filling, GivenParticles)
        if (moment := filling.magnetization) is None:
            return held * (filling.particles / held.sum())
        return np.array([filling.particles + moment, filling.particles - moment]) / 2

    def band_sum(self, state: FragmentPass, spins: Sequence[int], weighting: Weighting) -> Field:
        sets = state.spectrum.of_spins(spins)
        first, *second = (self.spin_sum(state, levels, weighting) for levels in sets)
        return first.map(np.add, *second) if second else first

    def further_density(self, state: FragmentPass, spin: int, name: str) -> Field:
        [levels] = state.spectrum.of_spins([spin])
        if name == TAU:
            return self.spin_sum(state, levels, self.smearing.occupation, TAU)
        layout = state.potentials[spin].parts[name].layout
        shares = self.core_occupations(levels, name).total()
        return Field.of_blocks(layout, [Lazy(summed_by_atom, layout.shape, shares)])

    def report(
        self, state: FragmentPass, densities: Sequence[Field], tolerance: float
    ) -> PassReport:
        spectrum, occupation = state.spectrum, self.smearing.occupation
        missed = self.counts(spectrum).sum() - spectrum.sums(occupation).sum()
        spins = ((*levels.weighted(occupation), self.shared) for levels in spectrum.sets)
        ridge = total([self.fragments.map(self.ridge_task, *spin).total() for spin in spins])
        diagonalised = sum(levels.histogram.diagonalised for levels in spectrum.sets)
        return PassReport(
            {"diagonalised": diagonalised, "missed_charge": float(missed), "ridge_energy": ridge}
        )

    def derivatives(self, state: FragmentPass) -> tuple[Sequence[Lazy], Lazy]:
        spectrum, plus = state.spectrum, AtomForces.plus
        parts = [part for levels in spectrum.sets for part in self.core_forces(state, levels)]
        summed = fold(plus, [part.fold(plus) for part in parts])
        energy = spectrum.band_energy(self.counts(spectrum)) - spectrum.entropy_term
        # The atoms' occupation matrices count with the projectors, as they do in the fragments.
        names = [name for name in state.potentials[0].parts if is_on_grid(name)]
        densities = [part for name in names for part in state.density.by_spin(name)]
        potentials = [potential.parts[name] for name in names for potential in state.potentials]
        local_energy = integral(densities, potentials, self.fermions.grid.point_volume)
        return [summed[:2]], Lazy(_with_kinetic_pressure, summed[2], energy, local_energy)

    def levels_up_to(
        self, state: FragmentPass, ceiling: float, thrifty: bool, residual: float
    ) -> KnownLevels:
        spectrum = state.spectrum
        if not thrifty and _top(spectrum) < ceiling:
            spectrum = self._spectrum(state.taken, state.shapes, spectrum, residual, ceiling)
        return KnownLevels(spectrum, _top(spectrum))

    def in_spheres(self, state: FragmentPass, axis: LevelAxis) -> Sequence[Lazy]:
        assert self.fermions.ions
        tables = self.on_every_core(sphere_tables(self.bases, self.fermions.ions.species))
        spins = ((levels.by_core, self.shared, tables, axis) for levels in state.spectrum.sets)
        return [self.fragments.map(self.spheres_task, *spin).total() for spin in spins]

    def on_every_core(self, value: object) -> Field:
        """A field with `value` for every fragment. Once it is kept, it is not sent again."""
        return Field(self.cores, _same, Lazy.holding(value))

    def _spectrum(
        self,
        taken: Sequence[TakenPotential],
        shapes: Lazy,
        last: FilledLevels[SpinLevels] | None,
        residual: float,
        wanted: float = -math.inf,
        low_only: bool = False,
    ) -> FilledLevels[SpinLevels]:
        """The filled levels, and the empty ones up to the energy `wanted` at least."""
        smearing, spins = self.smearing, len(taken)
        error = max(_RESIDUAL_SHARE * residual, _LEAST_ERROR)

        def ceiling(spectrum: FilledLevels[SpinLevels]) -> float:
            return max(spectrum.mus.max() + smearing.tail, wanted) + BUFFER

        def solved(
            start: FilledLevels[SpinLevels] | None, ceiling: float | None, share: float
        ) -> list[SpinLevels]:
            advance = partial(self.progress, share)
            done = partial(advance, 1 / spins / len(self.cores)) if self.runner.in_process else None
            request = LevelRequest(ceiling, error, done, low_only)
            earlier = [levels.by_core for levels in start.sets] if start else [None] * spins
            inputs = (self.level_inputs(*potential, shapes) for potential in taken)
            by_core = [
                self.fragments.map(_fragment_levels, self.solve_task, request, before, *more)
                for before, more in zip(earlier, inputs, strict=True)
            ]
            totals = (levels.map(LevelHistogram.of, smearing).total() for levels in by_core)
            histograms = self.runner.run(*totals, keep=by_core, advance=advance)
            return [SpinLevels.of(n, spins, by_core[n], histograms[n]) for n in range(spins)]

        def improved(spectrum: FilledLevels[SpinLevels]) -> list[SpinLevels] | None:
            if _top(spectrum) > spectrum.mus.max() + smearing.tail + BUFFER / 2:
                return None
            return solved(spectrum, ceiling(spectrum), 0.0)

        first_ceiling = ceiling(last) if last and residual < self.rough_residual else None
        return FilledLevels.with_enough_bands(
            solved(last, first_ceiling, _LEVELS),
            improved,
            self.fermions.filling,
            smearing,
            self.count_error,
        )


def _fragment_levels(
    fragment: object, solve: Callable[..., list[CoreLevels]], request: LevelRequest, *more: object
) -> list[CoreLevels]:
    """`solve(fragment, request, *more)`, or no levels if the fragment is None, as in vacuum."""
    levels = solve(fragment, request, *more) if fragment else []
    if request.done:
        request.done()
    return levels


def _top(spectrum: FilledLevels[SpinLevels]) -> float:
    """The energy below which no fragment lacks a level."""
    return min(levels.histogram.top for levels in spectrum.sets)


def _with_kinetic_pressure(virial: Array, band_energy: float, local_energy: float) -> Array:
    """The virial, plus the kinetic and projectors' pressure, which the fragments leave out."""
    return virial + KINETIC_POWER * (band_energy - local_energy) * np.eye(3)


def _same(value: object) -> object:
    return value
