"""What a person sees of a batch: its frames, each failure as it happens, and the outcome."""

import shlex
import time
from pathlib import Path

from ase.data import chemical_symbols

from stdask.cli.batch_rows import MOST_FAILURES_SHOWN, outcome
from stdask.cli.study_report import StudyReport
from stdask.cli.terminal import Rows, print_rows
from stdask.job.studies.batch.job import BatchJob
from stdask.setup.setup import Setup
from stdask.storage.answers import Answer
from stdask.storage.result import open_unchecked
from stdask.words import counted, duration


class BatchReport(StudyReport):
    """Prints what the frames have in common, the first failures, and how many have converged."""

    def __init__(self, job: BatchJob) -> None:
        super().__init__(job)
        self._failures = 0
        atoms = [frame.atoms for frame in job.frames if frame.atoms]
        sizes = " to ".join(f"{n:,}" for n in sorted({min(map(len, atoms)), max(map(len, atoms))}))
        numbers = sorted({number for frame in atoms for number in frame.numbers.tolist()})
        elements = " ".join(chemical_symbols[n] for n in numbers if n < len(chemical_symbols))
        method = f"{job.settings.method.name}, with the defaults that suit each frame"
        print_rows([("frames", f"{len(job.frames):,}, with {sizes} atoms of {elements}")])
        print_rows([("method", method)])

    def setup_rows(self, setup: Setup) -> Rows:
        return []

    def answered(self, answers: list[Answer], done: int, wanted: int) -> None:
        for answer in (answer for answer in answers if not answer.converged):
            self._failures += 1
            if self._failures <= MOST_FAILURES_SHOWN:
                self.remarked(f"Frame {answer.index} ({answer.source}) failed: {answer.fault}")
            elif self._failures == MOST_FAILURES_SHOWN + 1:
                self.remarked("More frames have failed; `stdask info --json` lists all.")
        super().answered(answers, done, wanted)

    def finished(self, path: Path, computed: bool) -> bool:
        facts, spent = open_unchecked(path).attrs, duration(time.perf_counter() - self._start)
        already = f"{counted(facts['structures'], 'frame')} converged already; nothing to do."
        print(f"\n{outcome(facts)}, after {spent}." if computed else already)
        print_rows([("result", str(path))])
        if facts["failed"]:
            print("To try the failed frames again, correct their cause and add --resume.")
        print(f"To write the labelled frames: stdask export {shlex.quote(str(path))}")
        return facts["converged"]
