"""What a person sees of a run: plain, flushed lines, and on a terminal a bar below them."""

import shlex
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Self

from stdask.cli.rows import outcome_rows, setup_rows, team_rows, time_rows
from stdask.cli.terminal import PassProgress, print_rows
from stdask.job.diagnosis.advice import advice
from stdask.job.interface import Job
from stdask.job.run import Observer
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.scf.state import Record
from stdask.setup.setup import Setup
from stdask.storage.result import open_store
from stdask.words import counted


class Printing(Observer):
    """Prints remarks, and on a terminal the progress of the solver within each iteration."""

    def __init__(self) -> None:
        self._progress = PassProgress()

    def __enter__(self) -> Self:
        self._progress.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.__exit__()

    def began(self, work: str) -> None:
        print(f"  ({work})", flush=True)
        self._progress.begin(work)

    def advanced(self, fraction: float) -> None:
        self._progress.advance(fraction)

    def remarked(self, remark: str) -> None:
        print(remark, flush=True)

    def revised(self, cause: str) -> None:
        print(f"\nRevising the defaults, since {cause}.\n", flush=True)


class JobReport(Printing, ABC):
    """All that a job's command prints. It is the observer that `Job.compute` is handed."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job, self._start = job, time.perf_counter()

    @abstractmethod
    def finished(self, path: Path, computed: bool) -> bool:
        """Sum up the result at `path`, and return whether it has reached the job's goal."""


class Report(JobReport):
    """Prints a run's set-up, a line for each iteration, and the outcome."""

    _column = ""

    def started(self, setup: Setup, layout: Layout, executor: Executor) -> None:
        heading, self._column = setup.description.column
        print_rows([*setup_rows(setup), *team_rows(layout, executor), *time_rows(setup, executor)])
        print(
            f"\niteration {'energy / Ha':>19} {'residual':>9} {'mu / Ha':>10} {heading}  seconds",
            flush=True,
        )
        self._progress.begin("computing")

    def iterated(self, number: int, record: Record) -> None:
        print(
            f"{number:9d} {record.energy:19.8f} {record.residual:9.2e} {record.mu:10.6f} "
            f"{record.diagnostics[self._column]:5.0f} {sum(record.seconds.values()):8.2f}",
            flush=True,
        )
        self._progress.begin("writing" if record.converged else f"iteration {number + 1}")

    def finished(self, path: Path, computed: bool) -> bool:
        store, seconds = open_store(path), time.perf_counter() - self._start
        facts = store.attrs
        if not computed:
            print("Converged already; nothing to do.")
        elif facts["converged"]:
            iterations = counted(facts["iterations"], "iteration")
            print(f"\nConverged in {iterations} and {seconds:.1f} s.")
        else:
            print(f"\nNot converged: {advice(facts, store['history_residual'][:].tolist())}.")
        print_rows([*outcome_rows(facts, store), ("result", str(path))])
        if "basis" in facts or "fragments" not in facts or max(facts["fragments"]) > 1:
            better = "plane waves" if "basis" in facts else "Kohn-Sham"
            print(f"To see how far this is from {better}: stdask check {shlex.quote(str(path))}")
        return facts["converged"]
