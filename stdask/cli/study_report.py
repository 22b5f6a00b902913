"""What a person sees of a study of many structures: its set-up, its groups, and a bar."""

import time
from pathlib import Path

from stdask.cli.report import JobReport
from stdask.cli.rows import setup_rows
from stdask.cli.study_rows import OUTCOME_ROWS
from stdask.cli.terminal import Rows, print_rows
from stdask.job.interface import Job
from stdask.job.studies.ledger import StudyObserver
from stdask.job.studies.sharing import Sharing
from stdask.parallel.executor import Executor
from stdask.setup.setup import Setup
from stdask.storage.answers import Answer
from stdask.view.interface import view_of
from stdask.words import counted, duration

# A round that takes longer gets a line on its progress after each of so many seconds.
_LINE_SECONDS = 10.0
# A study prints its estimated time if that is longer than this many seconds.
_LONG_SECONDS = 60.0


class StudyReport(JobReport, StudyObserver):
    """Prints each set-up and how it is shared, and the progress of each round."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._shown: Rows = []
        self._line_at = time.monotonic()

    def setup_rows(self, setup: Setup) -> Rows:
        return setup_rows(setup)

    def shared(self, setup: Setup, sharing: Sharing, executor: Executor) -> None:
        rows, cores = self.setup_rows(setup), executor.description
        if sharing.cores < executor.cores:
            each = counted(sharing.cores, "core")
            cores += f"; {counted(sharing.groups, 'structure')} at once, with {each} each"
        is_long = sharing.seconds > _LONG_SECONDS
        times = [("time", f"about {duration(sharing.seconds)}")] if is_long else []
        print_rows([*(rows if rows != self._shown else []), ("cores", cores), *times])
        self._shown, self._line_at = rows, time.monotonic()
        self._progress.begin("solving")

    def remarked(self, remark: str) -> None:
        super().remarked(remark)
        self._line_at = time.monotonic()

    def answered(self, answers: list[Answer], done: int, wanted: int) -> None:
        count = f"{done:,} of {wanted:,} solved"
        self._progress.count(done, wanted, "structure")
        if done < wanted and time.monotonic() > self._line_at + _LINE_SECONDS:
            self.remarked(f"  ({count}, after {duration(time.perf_counter() - self._start)})")


class ComparisonReport(StudyReport):
    """The report of `neb`, `phonons` and `eos`, which ends with what the study has found."""

    def finished(self, path: Path, computed: bool) -> bool:
        facts, spent = view_of(path).facts(), duration(time.perf_counter() - self._start)
        print(f"\nEnded after {spent}." if computed else "The result is up to date; nothing to do.")
        print_rows([*OUTCOME_ROWS[facts["job"]](facts, path), ("result", str(path))])
        return facts["converged"]
