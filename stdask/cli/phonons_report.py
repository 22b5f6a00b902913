"""What a person sees of a study of phonons."""

import time
from pathlib import Path

from stdask.cli.phonons_rows import outcome_rows
from stdask.cli.study_report import StudyReport
from stdask.cli.terminal import Rows, print_rows
from stdask.job.studies.phonons.plan import PhononPlan
from stdask.job.studies.phonons.study import PhononsJob
from stdask.setup.setup import Setup
from stdask.view.interface import view_of
from stdask.words import duration


class PhononsReport(StudyReport):
    """Prints the cell's set-up with its displacements, the progress, and the frequencies."""

    def __init__(self, job: PhononsJob) -> None:
        super().__init__(job)
        self._job = job

    def setup_rows(self, setup: Setup) -> Rows:
        if setup.atom_count > self._job.setup.atom_count:
            return []  # The rows of the cell have described its supercell.
        planned = PhononPlan.of(setup).rows() if setup.revisions else self._job.rows()
        return [*super().setup_rows(setup), *planned]

    def finished(self, path: Path, computed: bool) -> bool:
        if computed:
            print(f"\nFinished in {duration(time.perf_counter() - self._start)}.")
        else:
            print("Finished already; nothing to do.")
        print_rows([*outcome_rows(view_of(path).facts()), ("result", str(path))])
        return True
