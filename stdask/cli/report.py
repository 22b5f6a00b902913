"""What a person sees of a run: plain, flushed lines, and on a terminal a bar below them."""

import shlex
import time
from pathlib import Path
from typing import Self

from stdask.cli.progress import PassProgress
from stdask.cli.rows import outcome_rows, print_rows, setup_rows
from stdask.job.advice import advice
from stdask.job.run import Observer
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.scf.state import Record
from stdask.setup.setup import Setup
from stdask.storage.result import open_store
from stdask.words import by, counted


class Report(Observer):
    """Prints a run's set-up, a line for each iteration, and the outcome."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._column = ""
        self._progress = PassProgress()

    def __enter__(self) -> Self:
        self._progress.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.__exit__()

    def started(self, setup: Setup, layout: Layout, executor: Executor) -> None:
        heading, self._column = setup.method.column
        chunks = f"{len(layout)} of {by(layout.largest_chunk)}"
        print_rows([*setup_rows(setup), ("chunks", chunks), ("cores", executor.description)])
        print(
            f"\niteration {'energy / Ha':>19} {'residual':>9} {'mu / Ha':>10} {heading}  seconds",
            flush=True,
        )
        self._progress.begin("computing")

    def advanced(self, fraction: float) -> None:
        self._progress.advance(fraction)

    def iterated(self, number: int, record: Record) -> None:
        print(
            f"{number:9d} {record.energy:19.8f} {record.residual:9.2e} {record.mu:10.6f} "
            f"{record.diagnostics[self._column]:5.0f} {sum(record.seconds.values()):8.2f}",
            flush=True,
        )
        self._progress.begin("writing" if record.converged else f"iteration {number + 1}")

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
        if "fragments" not in facts or max(facts["fragments"]) > 1:
            print(f"To see how far this is from Kohn-Sham: stdask check {shlex.quote(str(path))}")
        return facts["converged"]
