"""What is carried from one geometry to the next, for the driver and for the calculator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from stdask.job.calculation import Calculation
from stdask.job.diagnosis.broken_bond import BondWatch
from stdask.job.run import Run
from stdask.job.stepping.warm_start import WarmStart
from stdask.parallel.executor import Executor
from stdask.scf.state import Iteration, State
from stdask.setup.moving import MovingSetup

T = TypeVar("T")


@dataclass(eq=False)
class Cycle:
    """The set-up and the warm start that are carried from one geometry to the next."""

    moving: MovingSetup
    warm: WarmStart = field(default_factory=WarmStart)
    warned: set[str] = field(default_factory=set)
    """The warnings that have been given, so that none comes again at every step."""
    watch: BondWatch = field(default_factory=BondWatch)

    def warm_state(self, executor: Executor) -> State | None:
        """The loop's start at the present positions, or None if no earlier solution helps."""
        setup = self.moving.current
        state = self.warm.state(setup, setup.layout(executor.resources), executor)
        self.warm = WarmStart(self.warm.earlier)  # Old orbitals need not outlive the first pass.
        return state

    def solve(self, run: Run) -> tuple[Calculation, Iteration]:
        """Run the loop. If that revises a default, the earlier solutions are dropped."""
        run.watch = self.watch
        solved = run.iterate()
        if run.setup is not self.moving.current:
            self.moving, self.warm = MovingSetup.of(run.setup), WarmStart()
        return solved

    def remember(self, last: Iteration, executor: Executor) -> None:
        """Keep a converged solution for the starts of later loops."""
        self.warm = self.warm.after(self.moving.current, last, executor)

    def despite_losses(self, run: Run, attempt: Callable[[], T]) -> T:
        """Call `Run.despite_losses`. A failure drops the warm start, whose fields may be lost."""

        def cold_after_failure() -> T:
            try:
                return attempt()
            except BaseException:
                self.warm = WarmStart()
                raise

        return run.despite_losses(cold_after_failure)
