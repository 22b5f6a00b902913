"""The output of a study under way: its log of answers, its progress, and at last its result."""

import json
import os
import re
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from stdask.errors import RunError, StdaskWarning
from stdask.job.describe import versions
from stdask.job.journal import Mode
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
from stdask.storage.progress import remove_progress, set_state, write_progress
from stdask.storage.result import (
    INPUT_PHYSICS,
    JOB,
    REVISIONS,
    Contents,
    open_any,
    open_unchecked,
    seal,
    write_arrays,
)
from stdask.words import counted

_PROGRESS_SECONDS = 1.0  # between two writes of the progress file, at least
# These attributes of a result depend on the cores and the libraries, and not on what was computed.
_INCIDENTAL = {"settings", "cores", "versions"}


class StudyObserver(Observer):
    """Callbacks for a study of many structures. It reports no single iterations."""

    def shared(self, setup: Setup, sharing: Sharing, executor: Executor) -> None:
        """Structures like `setup` are about to be solved, on these groups."""

    def answered(self, answers: list[Answer], done: int, wanted: int) -> None:
        """Answers are on the disk. So are `done` of the `wanted` ones of this round."""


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

    @property
    def saved(self) -> int:
        """The number of finished structures in the log, of all rounds."""
        return len(self.log) - len(self.log.failed)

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
            write_progress(self.output, (), facts | {"saved": self.saved})
            self._written_at = time.monotonic()

    def publish(self, result: Contents, restart: Contents) -> bool:
        """Store the result and show its warnings, or return False if it was there already.

        `result` or `restart` must hold the answers, so that a resume can go on from them.
        """
        usage = {"finished": True, "cores": self.executor.cores, "versions": versions()}
        facts = {**result.attributes, **self.log.facts, **usage}
        is_new = bool(self.solved) or not _is_stored(self.output, facts)
        with self.stop.deferred():
            if is_new:
                with self.output.publishing(self.lock) as draft:
                    write_arrays(draft, result, restart, Threads(1))
                    seal(draft, facts)
            AnswerLog.remove(self.output.work)
            remove_progress(self.output)
            self.stop.dismiss()
        for note in facts["warnings"] if is_new else ():
            warnings.warn(note, StdaskWarning, stacklevel=2)
        return is_new


@contextmanager
def open_ledger(
    output: Output,
    mode: Mode,
    lock: Lock,
    physics: dict[str, str],
    executor: Executor,
    observer: StudyObserver,
) -> Iterator[Ledger]:
    """The ledger of a checked output. A resume takes over the log, or the result's answers."""
    facts = {JOB: physics[JOB], "physics": physics, INPUT_PHYSICS: physics, REVISIONS: {}}
    log = AnswerLog.at(output.work) if mode is Mode.RESUME else None
    if log is None and mode is Mode.RESUME and output.exists():
        store = open_any(output.path)
        facts |= {REVISIONS: store.attrs[REVISIONS]}
        log = AnswerLog.begun(output.work, facts, stored_answers(store))
    if log is None or log.facts["physics"] != physics:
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
            if stop.signal_name == "SIGUSR1" and "SLURM_JOB_ID" in os.environ and not ledger.solved:
                raise RunError(  # The status of `Stopped` would have the job requeued in vain.
                    "the time limit has come before any structure was finished, and a structure "
                    "has no checkpoint; submit again with a longer --time, and --resume"
                ) from None
            kept = counted(ledger.saved, "finished structure")
            raise Stopped(f"Stopped by {stop.signal_name}, with {kept} saved.") from None


def gist(warning: str) -> str:
    """A warning without its figures, by which those of many structures are given only once."""
    return re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "", warning)


def _is_stored(output: Output, facts: Mapping[str, Any]) -> bool:
    """Whether the result at `output` has the same attributes, and so is the same result."""
    stored = open_unchecked(output.path).attrs if output.exists() else {}
    return all(
        json.dumps(stored.get(key), sort_keys=True) == json.dumps(facts[key], sort_keys=True)
        for key in facts.keys() - _INCIDENTAL
    )
