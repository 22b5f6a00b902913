"""What every study of many structures does with its output: lock, log, resume and publish."""

import platform
import re
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import stdask
from stdask.errors import InputError, StdaskWarning
from stdask.input.settings import Settings
from stdask.job.journal import Mode, check_output, require_same
from stdask.job.run import Observer
from stdask.job.studies.sharing import Sharing
from stdask.parallel.executor import Executor, Threads
from stdask.setup.setup import Setup
from stdask.signals import Stop, Stopped, stop_signals
from stdask.storage.answer_log import AnswerLog, stored_answers
from stdask.storage.answers import Answer
from stdask.storage.checkpoint import Checkpoints
from stdask.storage.lock import Lock
from stdask.storage.output import Output
from stdask.storage.progress import remove_progress, set_state, write_study_progress
from stdask.storage.result import (
    INPUT_PHYSICS,
    JOB,
    REVISIONS,
    Contents,
    input_physics,
    open_any,
    open_unchecked,
    seal,
    write_arrays,
)
from stdask.words import counted

_PROGRESS_SECONDS = 1.0  # between two writes of the progress file, at least


class StudyObserver(Observer):
    """Callbacks for a study of many structures. It reports no single iterations."""

    def shared(self, setup: Setup, sharing: Sharing, executor: Executor) -> None:
        """Structures like `setup` are about to be solved, on these groups."""

    def answered(self, answers: list[Answer], done: int, wanted: int) -> None:
        """Answers are on the disk. So are `done` of the `wanted` ones of this round."""


def study_physics(name: str, settings: Settings) -> dict[str, str]:
    """What any study must keep to be resumed. Old answers would not meet a new tolerance."""
    if settings.scf.start:
        raise settings.fault(f"scf.start: is for a single structure, not for `stdask {name}`")
    values = {JOB: name, "scf.tolerance": f"{settings.scf.tolerance:.10g}"}
    if tolerance := settings.scf.energy_tolerance:
        values["scf.energy_tolerance"] = f"{tolerance:.10g}"
    return values


def check_study_output(
    output: Output, mode: Mode, setup: Setup, physics: dict[str, str], inputs: Iterable[Path] = ()
) -> None:
    """Refuse an output at which a study would lose or misread something."""
    check_output(output, setup, Mode.OVERWRITE if mode is Mode.RESUME else mode)
    output.check_place(inputs)
    if mode is Mode.OVERWRITE:
        return
    log = AnswerLog.at(output.work)
    if log is not None and len(log) and mode is Mode.NEW:
        raise InputError(
            f"{output.path} has an unfinished run; continue with --resume, replace it with "
            "--overwrite, or choose another output"
        )
    if mode is Mode.RESUME and (facts := _earlier_facts(output, log)):
        require_same(input_physics(facts), physics, str(output.path))


def _earlier_facts(output: Output, log: AnswerLog | None) -> Mapping[str, Any] | None:
    """The facts of whatever job has left work at an output. An empty log has none to lose."""
    if log is not None:
        return log.facts if len(log) else None
    if (checkpoints := Checkpoints(output.work)).latest:
        return checkpoints.open().attrs
    return open_unchecked(output.path).attrs if output.exists() else None


@dataclass(eq=False)
class Ledger:
    """The log and the progress of the study that holds an output."""

    output: Output
    lock: Lock
    stop: Stop
    executor: Executor
    observer: StudyObserver
    log: AnswerLog
    progress: dict[str, Any] = field(default_factory=dict)
    """What `info` is told: how many structures are `done` of those `wanted`, and a `remark`."""
    solved: int = 0
    """The number of answers that this run has added."""
    _written_at: float = float("-inf")

    @property
    def revisions(self) -> dict[str, Any]:
        return dict(self.log.facts[REVISIONS])

    def begin_round(self, done: int, wanted: int) -> None:
        self.progress |= {"done": done, "wanted": wanted}
        self.write_progress(at_once=done < wanted)

    def keep(self, answers: list[Answer]) -> None:
        """Put answers on the disk. A signal waits for that."""
        if not answers:
            return
        with self.stop.deferred():
            self.lock.confirm()
            self.log.append(answers)
            self.solved += len(answers)
            self.progress["done"] += len(answers)
            self.write_progress()
            self.observer.answered(answers, self.progress["done"], self.progress["wanted"])
        self.stop.check()

    def restart(self, revisions: Mapping[str, Any], answers: Iterable[Answer]) -> None:
        """Replace the log by one for a revised set-up, which has only these answers."""
        with self.stop.deferred():
            self.lock.confirm()
            facts = self.log.facts | {REVISIONS: revisions}
            self.log = AnswerLog.begun(self.output.work, facts, answers)
        self.stop.check()

    def write_progress(self, at_once: bool = False) -> None:
        if at_once or time.monotonic() > self._written_at + _PROGRESS_SECONDS:
            facts = {JOB: self.log.facts[JOB], **self.progress, "failed": len(self.log.failed)}
            write_study_progress(self.output, facts)
            self._written_at = time.monotonic()

    def publish(self, result: Contents, restart: Contents) -> None:
        """Store the result, and show its warnings. One of the two must hold the answers."""
        facts = {
            **self.log.facts,
            "finished": True,
            "cores": self.executor.cores,
            "versions": _versions(),
            **result.attributes,
        }
        with self.stop.deferred():
            with self.output.publishing(self.lock) as draft:
                write_arrays(draft, result, restart, Threads(1))
                seal(draft, facts)
            self.close()
        for note in facts["warnings"]:
            warnings.warn(note, StdaskWarning, stacklevel=2)

    def close(self) -> None:
        """Remove the log and the progress, once the result has all that they know."""
        self.log.remove()
        remove_progress(self.output)
        self.stop.dismiss()


@contextmanager
def open_ledger(
    output: Output,
    mode: Mode,
    lock: Lock,
    facts: Mapping[str, Any],
    executor: Executor,
    observer: StudyObserver,
) -> Iterator[Ledger]:
    """The ledger of a checked output. `facts` have the `job`, its `physics` and its `settings`."""
    facts = {REVISIONS: {}, INPUT_PHYSICS: facts["physics"], **facts}
    log = AnswerLog.at(output.work) if mode is Mode.RESUME else None
    if log is None and mode is Mode.RESUME and output.exists():
        store = open_any(output.path)
        facts |= {REVISIONS: store.attrs[REVISIONS]}
        log = AnswerLog.begun(output.work, facts, stored_answers(store))
    if log is None or log.facts["physics"] != facts["physics"]:
        Checkpoints(output.work).clear()
        log = AnswerLog.begun(output.work, facts, ())
    with stop_signals() as stop:
        ledger = Ledger(output, lock, stop, executor, observer, log)
        try:
            ledger.write_progress(at_once=True)
            yield ledger
        except BaseException as error:
            ledger.write_progress(at_once=True)
            set_state(output, "stopped" if isinstance(error, Stopped) else "failed")
            if not isinstance(error, Stopped):
                raise
            kept = counted(len(ledger.log) - len(ledger.log.failed), "finished structure")
            raise Stopped(f"Stopped by {stop.signal_name}, with {kept} saved.") from None


def gist(warning: str) -> str:
    """A warning without its figures, by which those of many structures are given only once."""
    return re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "", warning)


def _versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("numpy", "scipy", "dask", "zarr", "ase")}
    return {"stdask": stdask.__version__, "python": platform.python_version(), **packages}
