"""A set-up on the workers, ready to be solved."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from stdask.job.assemble import assemble
from stdask.job.start import first_state
from stdask.parallel.executor import Advance, Executor
from stdask.parallel.layout import Layout
from stdask.scf.loop import iterate
from stdask.scf.problem import Convergence, Problem
from stdask.scf.state import Iteration, State
from stdask.setup.setup import Setup
from stdask.solvers.interface import family_of

_PRECURSOR_TOLERANCE, _MOST_PRECURSOR_ITERATIONS = 2e-3, 15


@dataclass(frozen=True, eq=False)
class Calculation:
    """The terms and the solver for one position of the atoms."""

    setup: Setup
    layout: Layout
    executor: Executor
    problem: Problem
    advance: Advance | None = None

    @classmethod
    def of(
        cls, setup: Setup, layout: Layout, executor: Executor, advance: Advance | None = None
    ) -> "Calculation":
        ions = setup.ions and setup.method.ions_on_grid(setup.ions)
        sampled = replace(setup, fermions=replace(setup.fermions, ions=ions))
        return cls(setup, layout, executor, assemble(sampled, layout, executor, advance), advance)

    def first_state(self, earlier: Path | None = None) -> State:
        """From an earlier result; or else from a guess, which a cheap method may improve."""
        setup = self.setup
        state = first_state(setup, earlier, self.layout, self.executor)
        if earlier or setup.interaction.is_off or not (settings := setup.method.precursor()):
            return state
        cheap = family_of(settings.name).method(settings, setup.fermions)
        problem = replace(self.problem, solver=cheap.solver(setup.fermions, self.executor))
        steps = iterate(problem, state, Convergence(_PRECURSOR_TOLERANCE), self.executor)
        [last] = deque(islice(steps, _MOST_PRECURSOR_ITERATIONS), maxlen=1)
        return State(last.state.density) if last.record.converged else state

    def iterations(self, state: State) -> Iterator[Iteration]:
        return iterate(self.problem, state, convergence_of(self.setup), self.executor)


def convergence_of(setup: Setup) -> Convergence:
    scf = setup.settings.scf
    if scf.energy_tolerance is None:
        return Convergence(scf.tolerance)
    count = setup.atom_count or setup.particles or (setup.guess.particles if setup.guess else 1)
    return Convergence(scf.tolerance, scf.energy_tolerance * count)
