"""What a person sees of a study of phonons."""

import time
from pathlib import Path

from stdask.cli.phonons_rows import outcome_rows
from stdask.cli.study_report import StudyReport
from stdask.cli.terminal import print_rows
from stdask.view.interface import view_of
from stdask.words import duration


class PhononsReport(StudyReport):
    """Prints the set-ups of the cell and the supercell, the progress, and the frequencies."""

    def finished(self, path: Path, computed: bool) -> bool:
        if computed:
            print(f"\nFinished in {duration(time.perf_counter() - self._start)}.")
        else:
            print("Finished already; nothing to do.")
        print_rows([*outcome_rows(view_of(path).facts()), ("result", str(path))])
        return True
