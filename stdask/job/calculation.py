"""A set-up on the workers, ready to be solved."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stdask.arrays import Array
from stdask.job.assemble import assemble, xc_term_at
from stdask.job.observables.hirshfeld import shares_of_atoms
from stdask.job.start import first_state
from stdask.parallel.executor import Advance, Executor
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.scf.descent import iterate_with_descent
from stdask.scf.loop import last_iteration
from stdask.scf.minimisation import Minimisation, minimise
from stdask.scf.problem import Convergence, Problem
from stdask.scf.state import Iteration, Record, State
from stdask.setup.setup import Setup
from stdask.solvers.family import family_of
from stdask.solvers.interface import MixedMethod
from stdask.system.symmetry import Symmetry, denoised
from stdask.terms.parts import Density
from stdask.terms.solvent.solvation import Solvation

# A cheap method improves the guess only if it reaches this residual in this many iterations.
_PRECURSOR_TOLERANCE, _MOST_PRECURSOR_STEPS = 2e-3, 15
# Equivalent atoms whose shares differ by fewer electrons than this differ only through the grid.
_SHARE_NOISE = 0.01
# The xc entropy is a central difference over this share of the temperature. It errs by its square.
_TEMPERATURE_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Calculation:
    """The terms and the solver for one position of the atoms."""

    setup: Setup
    layout: Layout
    executor: Executor
    problem: Problem | Minimisation
    symmetry: Symmetry | None = None
    advance: Advance | None = None

    @classmethod
    def of(
        cls, setup: Setup, layout: Layout, executor: Executor, advance: Advance | None = None
    ) -> "Calculation":
        fermions = setup.method.sampled(setup.fermions)
        problem = assemble(replace(setup, fermions=fermions), layout, executor, advance)
        return cls(setup, layout, executor, problem, fermions.symmetry, advance)

    @property
    def solvation(self) -> Solvation | None:
        return next((term for term in self.problem.terms if isinstance(term, Solvation)), None)

    def first_state(self, earlier: Path | None = None) -> State:
        """The loop's start: the `earlier` result, or a guess, perhaps refined by a cheap method."""
        setup = self.setup
        state = first_state(setup, earlier, self.layout, self.executor)
        if isinstance(self.problem, Minimisation) and not earlier:
            density = self.problem.precondition.smoothed(state.density.total)
            self.executor.run(keep=[density])
            return State(Density.of(density))
        settings = setup.method.precursor() if isinstance(setup.method, MixedMethod) else None
        if earlier or setup.interaction.is_off or not settings:
            return state
        cheap = family_of(settings.name).method(settings, setup.fermions)
        assert isinstance(self.problem, Problem) and isinstance(cheap, MixedMethod)
        plain = tuple(term for term in self.problem.terms if not term.guess(state.density).parts)
        solver = cheap.solver(setup.fermions, self.executor)
        problem = replace(self.problem, terms=plain, solver=solver)
        convergence = Convergence(_PRECURSOR_TOLERANCE)
        last = last_iteration(problem, state, convergence, self.executor, _MOST_PRECURSOR_STEPS)
        return State(last.state.density) if last.record.converged else state

    def iterations(self, state: State) -> Iterator[Iteration]:
        if isinstance(self.problem, Minimisation):
            return minimise(self.problem, state, convergence_of(self.setup), self.executor)
        return iterate_with_descent(self.problem, state, convergence_of(self.setup), self.executor)

    def in_double_precision(self, last: Iteration) -> Iteration:
        """The iteration with its energy corrected for single precision, for finite differences."""
        if isinstance(self.problem, Minimisation):
            return last
        change = self.problem.solver.rounding_correction(last.potential, last.state.solver)
        parts = last.record.energy_parts
        record = replace(last.record, energy_parts={**parts, "kinetic": parts["kinetic"] + change})
        return _with_record(last, record)

    def with_xc_entropy(self, last: Iteration) -> Iteration:
        """The iteration with a thermal functional's −TS = T ∂F_xc/∂T added to the solver's."""
        known, temperature = last.record.diagnostics, self.setup.settings.method.temperature
        if not (temperature and self.setup.interaction.is_thermal and "entropy_term" in known):
            return last
        setup = replace(self.setup, fermions=self.setup.method.sampled(self.setup.fermions))
        energies = [
            xc_term_at(factor * temperature, setup, self.layout)(last.density)[0]
            for factor in (1 + _TEMPERATURE_STEP, 1 - _TEMPERATURE_STEP)
        ]
        hotter, colder = self.executor.run(*energies)
        term = known["entropy_term"] + float(hotter - colder) / (2 * _TEMPERATURE_STEP)
        return _with_record(last, replace(last.record, diagnostics={**known, "entropy_term": term}))

    def charges(self, density: Density) -> Array:
        """Each atom's Hirshfeld charge: its valence minus its share of the density."""
        assert self.setup.ions
        return self.setup.ions.valences - self._shares(density.total)

    def local_moments(self, density: Density) -> Array:
        """Each atom's Hirshfeld share of the spin density, or zeros without spin."""
        return self._shares(density.spin) if density.spin else np.zeros(self.setup.atom_count)

    def _shares(self, field: Field) -> Array:
        assert self.setup.ions
        shares = shares_of_atoms(field, self.setup.ions, self.setup.grid, self.executor)
        return denoised(shares, self.symmetry.scalars, _SHARE_NOISE) if self.symmetry else shares


def _with_record(last: Iteration, record: Record) -> Iteration:
    return replace(last, state=replace(last.state, records=(*last.state.records[:-1], record)))


def convergence_of(setup: Setup) -> Convergence:
    scf = setup.settings.scf
    if scf.energy_tolerance is None:
        return Convergence(scf.tolerance)
    count = setup.atom_count or setup.particles or (setup.guess.particles if setup.guess else 1)
    return Convergence(scf.tolerance, scf.energy_tolerance * count)
