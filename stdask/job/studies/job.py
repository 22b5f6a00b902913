"""What the jobs of all studies of many structures share: their checks, and their course."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from stdask.input.settings import Settings
from stdask.job.interface import Job
from stdask.job.journal import Mode, check_output, require_same, stored_facts
from stdask.job.studies.ledger import Ledger, StudyObserver, open_ledger
from stdask.parallel.executor import Executor
from stdask.signals import stop_signals
from stdask.storage.answer_log import AnswerLog
from stdask.storage.output import Output
from stdask.storage.result import JOB, input_physics


@dataclass(frozen=True, eq=False)
class StudyJob(Job):
    """A job that logs each structure as it is solved. A resume solves only those that lack."""

    physics: dict[str, str]
    """All that a resume must not change, as text by key."""
    silent = StudyObserver

    @abstractmethod
    def work(self, ledger: Ledger) -> bool:
        """Solve what the log lacks, and return what `Ledger.publish` does."""

    def checked(self, output: Output, mode: Mode) -> Self:
        # A resume is checked below, since the log and not a checkpoint has its physics.
        check_output(output, self.setup, Mode.OVERWRITE if mode is Mode.RESUME else mode)
        if mode is Mode.RESUME and (facts := _earlier_facts(output)):
            require_same(input_physics(facts), self.physics, str(output.path))
        return self

    def compute(self, output: Output, mode: Mode, executor: Executor, observer: Any) -> bool:
        self.check_fits(executor.resources)
        with stop_signals(), output.claim() as lock:
            self.checked(output, mode)
            with open_ledger(output, mode, lock, self.physics, executor, observer) as ledger:
                return self.work(ledger)

    @property
    def disk_size(self) -> int:
        return 4 * self.output_size  # The log is text, and takes about three times as much.


def study_physics(name: str, settings: Settings) -> dict[str, str]:
    """What any study must keep to be resumed. Old answers would not meet a new tolerance."""
    if settings.scf.start:
        raise settings.fault(f"scf.start: is for a single structure, not for `stdask {name}`")
    values = {JOB: name, "scf.tolerance": f"{settings.scf.tolerance:.10g}"}
    if tolerance := settings.scf.energy_tolerance:
        values["scf.energy_tolerance"] = f"{tolerance:.10g}"
    return values


def _earlier_facts(output: Output) -> Mapping[str, Any] | None:
    """The facts of whatever job has left work at an output. An empty log has none to lose."""
    if (log := AnswerLog.at(output.work)) is None:
        return stored_facts(output)
    return log.facts if len(log) else None
