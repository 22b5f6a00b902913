"""What the reports of a relaxation and of dynamics share."""

from abc import abstractmethod

from stdask.cli.report import JobReport
from stdask.cli.rows import setup_rows, team_rows
from stdask.cli.terminal import Rows, print_rows
from stdask.job.stepping.driver import StepObserver
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.scf.state import Record
from stdask.setup.setup import Setup
from stdask.words import by

# An iteration that takes more seconds than this gets a line of its own.
_SLOW_ITERATION = 10.0


class StepReport(JobReport, StepObserver):
    """Prints the set-up and its changes, and the head of a table of steps."""

    _sampling = ""

    @abstractmethod
    def aim_row(self) -> tuple[str, str]: ...

    @abstractmethod
    def time_rows(self, setup: Setup, executor: Executor) -> Rows: ...

    @abstractmethod
    def heading(self) -> str: ...

    def started(self, setup: Setup, layout: Layout, executor: Executor) -> None:
        before, mesh = self._sampling, setup.resolved_method()["kpoints"]
        self._sampling = f"a grid of {by(setup.grid.shape)}"
        self._sampling += f", k-points {by(mesh)}" if mesh else ""
        if not before:
            rows = [*setup_rows(setup), self.aim_row(), *self._job.rows()]
            print_rows([*rows, *team_rows(layout, executor), *self.time_rows(setup, executor)])
            print(f"\n{self.heading()}", flush=True)
        elif self._sampling != before:
            self.remarked(f"Now with {self._sampling}.")
        self._progress.begin("iteration 1")

    def revised(self, cause: str) -> None:
        super().revised(cause)
        self._sampling = ""  # `started` then prints the whole set-up again.

    def iterated(self, number: int, record: Record) -> None:
        if sum(record.seconds.values()) > _SLOW_ITERATION:
            self.remarked(f"  (iteration {number}: residual {record.residual:.2e})")
        self._progress.begin("forces" if record.converged else f"iteration {number + 1}")
