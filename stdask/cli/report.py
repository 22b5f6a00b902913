"""What a person sees of a run: plain, flushed lines, and on a terminal a bar below them."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Self

from stdask.cli.rows import outcome_rows, print_rows, setup_rows
from stdask.job.advice import advice
from stdask.job.run import Observer
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.scf.state import Record
from stdask.setup.setup import Setup
from stdask.storage.result import open_store
from stdask.words import by, counted

if TYPE_CHECKING:
    from rich.progress import Progress


class Report(Observer):
    """Prints a run's set-up, a line for each iteration, and the outcome."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._column = ""
        self._bar = _progress_bar() if sys.stdout.isatty() else None

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def started(self, setup: Setup, layout: Layout, executor: Executor) -> None:
        heading, self._column = setup.method.column
        chunks = f"{len(layout)} of {by(layout.largest_chunk)}"
        print_rows([*setup_rows(setup), ("chunks", chunks), ("cores", executor.description)])
        print(
            f"\niteration {'energy / Ha':>19} {'residual':>9} {'mu / Ha':>10} {heading}  seconds",
            flush=True,
        )
        self._show("computing")

    def advanced(self, fraction: float) -> None:
        if self._bar:
            [task] = self._bar.tasks
            # An iteration may need a second pass to find the chemical potential.
            self._bar.update(task.id, completed=(task.completed + fraction) % 1.000001)

    def iterated(self, number: int, record: Record) -> None:
        print(
            f"{number:9d} {record.energy:19.8f} {record.residual:9.2e} {record.mu:10.6f} "
            f"{record.diagnostics[self._column]:5.0f} {sum(record.seconds.values()):8.2f}",
            flush=True,
        )
        self._show("writing" if record.converged else f"iteration {number + 1}")

    def remarked(self, remark: str) -> None:
        print(remark, flush=True)

    def finished(self, path: Path, computed: bool) -> bool:
        """Sum up the result at `path`, and return whether it is converged."""
        store, seconds = open_store(path), time.perf_counter() - self._start
        facts = store.attrs
        if not computed:
            print("Converged already; nothing to do.")
        elif facts["converged"]:
            print(
                f"\nConverged in {counted(facts['iterations'], 'iteration')} and {seconds:.1f} s."
            )
        else:
            print(f"\nNot converged: {advice(facts, store['history_residual'][:].tolist())}.")
        print_rows([*outcome_rows(facts), ("result", str(path))])
        return facts["converged"]

    def _show(self, activity: str) -> None:
        if self._bar:
            self._bar.reset(self._bar.task_ids[0], description=activity)


def _progress_bar() -> "Progress":
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    bar = Progress(
        "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), transient=True
    )
    bar.add_task("reading", total=1.000001)
    return bar
