"""From a potential to its density, core by core."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from stdask.bases.basis import Basis
from stdask.errors import RunError
from stdask.orbitals.dos import LevelAxis, LevelWindow
from stdask.orbitals.fermi_edge import FermiEdge
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field, scaled_to
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, fold, total
from stdask.solvers.interface import Fermions, Solution
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.filling import (
    FilledLevels,
    LevelHistogram,
    Occupation,
)
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.forces import KINETIC_POWER, AtomForces
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import (
    BUFFER,
    CoreLevels,
    LevelRequest,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.analysis import sphere_tables
from stdask.solvers.kohn_sham.atomic_orbitals.states import StatesAtMu
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import ALL_OCCUPIED
from stdask.solvers.kohn_sham.atomic_orbitals.whole.solver import shapes_for
from stdask.solvers.kohn_sham.filling import fermi_levels, particle_count, spin_counts
from stdask.solvers.levels import ElectronicStructure, LevelSolver, LevelWeight
from stdask.terms.parts import Density, Potential
from stdask.terms.spin import BySpin

# What perturbation theory may leave in the density: a share of the last residual, down to a floor.
_RESIDUAL_SHARE, _LEAST_ERROR = 0.05, 3e-5
# Of a pass, for its progress bar: the matrix, the levels and the density.
_MATRIX, _LEVELS, _DENSITY = 0.15, 0.7, 0.15

Spin = tuple[Field, Occupation]
"""One spin's levels, with the function that weights them."""


@dataclass(frozen=True, eq=False)
class Pass:
    """What the next pass and the forces need of the last."""

    fragments: Field
    potentials: BySpin
    taken: Sequence[Field]
    """The potentials as the fragments have taken them. These two are by spin."""
    filled: FilledLevels
    kinetic_energy: float
    """With that of the projectors."""
    shapes: Lazy

    def as_json(self) -> dict[str, Any]:
        return {}


@dataclass(eq=False)
class FragmentSolver(LevelSolver):
    """For one position of the atoms. Its fields have a block for each core, or None in vacuum."""

    fermions: Fermions
    bases: tuple[Basis, ...]
    smearing: Smearing
    cores: Layout
    count_error: float
    """The share of the electrons that the cuts may add or lose below a gap."""
    runner: Runner
    advance: Advance | None
    rough_residual: ClassVar[float] = math.inf
    """After a larger one, perturbation theory is not worth a try."""

    def __post_init__(self) -> None:
        self.states = StatesAtMu.of(self.fermions, self.smearing)
        self._fragments: Field | None = None

    @abstractmethod
    def make_fragments(self, shapes: Lazy) -> Field:
        """They are kept on the workers."""

    @abstractmethod
    def take_potential(self, fragments: Field, potential: Field, shapes: Lazy) -> Field:
        """What the fragments keep of one spin's potential."""

    @abstractmethod
    def level_task(self, taken: Field, shapes: Lazy) -> list[Any]:
        """A function, its potential, and all arguments that follow the last levels and request."""

    @abstractmethod
    def density(self, fragments: Field, spin: Spin, shapes: Lazy, layout: Layout) -> Field:
        """Σ weight |ψ|²."""

    @abstractmethod
    def ldos(self, fragments: Field, spins: list[Spin], shapes: Lazy, layout: Layout) -> Field:
        """The same for the states at μ, of both spins, or a rough model of that in any layout."""

    @abstractmethod
    def ridge_energies(self, fragments: Field, spin: Spin) -> Field: ...

    @abstractmethod
    def core_forces(self, state: Pass, index: int, spin: Spin) -> list[Field]:
        """Of `AtomForces`."""

    @abstractmethod
    def in_spheres(self, fragments: Field, levels: Field, tables: Field, axis: LevelAxis) -> Field:
        """The bins of one spin's shares in the core's atoms, by species and l; or zero."""

    def solve(
        self, potential: Potential, state: Any, tolerance: float, residual: float
    ) -> Solution:
        fermions, smearing, layout = self.fermions, self.smearing, potential.layout
        shapes, by_spin = shapes_for(self.bases, tolerance), potential.by_spin()
        # They are made in the precision of the first pass.
        fragments = self._fragments = self._fragments or self.make_fragments(shapes)
        taken = [self.take_potential(fragments, one, shapes) for one in by_spin]
        self.runner.run(keep=taken)
        self._done(_MATRIX)

        is_own = isinstance(state, Pass) and state.fragments is fragments
        filled = self._filled(taken, shapes, state.filled if is_own else None, residual)
        found, occupied = filled.sums(smearing.occupation), filled.by_spin(smearing.occupation)
        counts = spin_counts(fermions.filling, found)
        if (found < counts - max(2 * self.count_error, 1e-6) * counts.sum()).any():
            raise RunError(ALL_OCCUPIED)

        raw = [self.density(fragments, one, shapes, layout) for one in occupied]
        pairs = zip(raw, counts / fermions.grid.point_volume, strict=True)
        density = Density.of_spins(tuple(scaled_to((one,), count)[0] for one, count in pairs))
        ldos = self.ldos(fragments, filled.by_spin(self.states.delta(residual)), shapes, layout)
        ridge, local_energy = self.runner.run(
            total([self.ridge_energies(fragments, one).total() for one in occupied]),
            density.energy_in(potential, fermions.grid.point_volume),
            keep=[*density.fields, ldos],
        )
        energy = float(filled.sums(smearing.grand_potential).sum() + counts @ filled.mus)
        entropy_term = float(filled.sums(smearing.entropy_term).sum())
        kinetic_energy = energy - entropy_term - local_energy
        self._done(_DENSITY)
        mu, own_mus = fermi_levels(fermions.filling, smearing, filled.channels, filled.mus)
        return Solution(
            density,
            ldos,
            mu=mu,
            particles=float(counts.sum()),
            energy=energy,
            state=Pass(fragments, by_spin, taken, filled, kinetic_energy, shapes),
            settled=True,
            diagnostics={
                "bands": max(one.most_levels for one in filled.histograms),
                "diagonalised": sum(one.diagonalised for one in filled.histograms),
                "entropy_term": entropy_term,
                "fermi_dos": float(filled.sums(smearing.delta).sum()),
                "missed_charge": float(counts.sum() - found.sum()),
                "ridge_energy": ridge,
                **own_mus,
            },
        )

    def forces(self, state: Pass) -> tuple[Sequence[Lazy], Lazy]:
        spins, plus = enumerate(state.filled.by_spin(self.smearing.occupation)), AtomForces.plus
        parts = [part for index, spin in spins for part in self.core_forces(state, index, spin)]
        summed = fold(plus, [one.fold(plus) for one in parts])
        virial = Lazy(np.add, summed[2], KINETIC_POWER * state.kinetic_energy * np.eye(3))
        return [summed[:2]], Lazy(np.divide, virial, self.fermions.grid.volume)

    def fermi_edge(self, state: Pass) -> FermiEdge:
        return FermiEdge.of(state.filled.channels, particle_count(self.fermions), None)

    def electronic_structure(
        self, potential: Potential, state: Pass, window: LevelWindow, thrifty: bool
    ) -> ElectronicStructure:
        assert self.fermions.ions
        ceiling, spins = window.ceiling(state.filled.mus), potential.spins
        filled = state.filled if thrifty else self._reaching(state, ceiling)
        lowest = min(one.energies.min() for one in filled.histograms)
        axis = window.axis(lowest, min(ceiling, filled.top))
        tables = self.on_every_core(sphere_tables(self.bases, self.fermions.ions.species))
        parts = (self.in_spheres(state.fragments, one, tables, axis) for one in filled.levels)
        in_spheres = self.runner.run(*(one.total() for one in parts))
        # As the density is.
        found = filled.sums(self.smearing.occupation)
        scale = 2 / spins * spin_counts(self.fermions.filling, found).sum() / found.sum()
        levels = [(n, one.energies, scale * one.weights) for n, one in enumerate(filled.histograms)]
        return ElectronicStructure(axis.density_of_states(levels, spins, in_spheres), None)

    def weighted_densities(
        self, potential: Potential, state: Pass, weights: Sequence[LevelWeight], ceiling: float
    ) -> list[Field]:
        filled, layout = self._reaching(state, ceiling), potential.layout
        densities = []
        for weight in weights:
            spins = replace(filled, mus=0 * filled.mus).by_spin(weight)
            up, *down = (self.density(state.fragments, one, state.shapes, layout) for one in spins)
            densities.append(up.map(np.add, *down) if down else up)
        return densities

    def on_every_core(self, value: object) -> Field:
        """Once this is kept, each worker has one copy, which no pass sends again."""
        return Field(self.cores, _same, Lazy.holding(value))

    def _reaching(self, state: Pass, ceiling: float) -> FilledLevels:
        if state.filled.top >= ceiling:
            return state.filled
        return self._filled(state.taken, state.shapes, state.filled, 0.0, ceiling)

    def _filled(
        self,
        taken: Sequence[Field],
        shapes: Lazy,
        last: FilledLevels | None,
        residual: float,
        wanted: float = -math.inf,
    ) -> FilledLevels:
        """With the levels up to `wanted` at least. It solves again if μ needs more."""
        assert self._fragments
        smearing, share, is_near = self.smearing, _LEVELS, residual < self.rough_residual
        error = max(_RESIDUAL_SHARE * residual, _LEAST_ERROR)
        while True:
            highest = max(last.mus.max() + smearing.tail, wanted) if last and is_near else None
            ceiling = None if highest is None else highest + BUFFER
            request, advance = LevelRequest(ceiling, error), partial(self._done, share)
            done = partial(advance, 1 / len(taken) / len(self.cores))
            common = (request, done if self.runner.in_process else None)
            earlier = last.levels if last else [None] * len(taken)
            levels = [
                self._fragments.map(_levels, before, *common, *self.level_task(one, shapes))
                for one, before in zip(taken, earlier, strict=True)
            ]
            totals = (one.map(LevelHistogram.of, smearing).total() for one in levels)
            histograms = self.runner.run(*totals, keep=levels, advance=advance)
            filling, share, is_near = self.fermions.filling, 0, True
            last = FilledLevels.of(levels, histograms, filling, smearing, self.count_error)
            if last.top > last.mus.max() + smearing.tail + BUFFER / 2:
                return last

    def _done(self, share: float, of_it: float = 1.0) -> None:
        if self.advance:
            self.advance(share * of_it)


def _same(value: object) -> object:
    return value


def _levels(
    fragment: Any,
    last: list[CoreLevels] | None,
    request: LevelRequest,
    done: Callable[[], None] | None,
    solve: Callable[..., list[CoreLevels]],
    potential: Any,
    *others: Any,
) -> list[CoreLevels]:
    found = solve(fragment, potential, last, request, *others) if fragment else []
    if done:
        done()
    return found
