"""When a run saves checkpoints and progress, and whether a later run may continue from them."""

import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path
from typing import Any

from stdask.errors import InputError, RunError, StdaskWarning
from stdask.input.settings import Settings
from stdask.job.describe import input_attributes
from stdask.parallel.executor import Executor, WorkerLost
from stdask.scf.state import Record, State
from stdask.setup.physics import physics
from stdask.setup.resolve import resolve, resumed
from stdask.setup.setup import Setup
from stdask.signals import Stopped
from stdask.storage.answer_log import AnswerLog
from stdask.storage.checkpoint import Checkpoints
from stdask.storage.lock import Lock
from stdask.storage.migration import UNCOMPARED_KEY, migrated
from stdask.storage.output import Output
from stdask.storage.progress import set_state, write_progress
from stdask.storage.result import CHOICES, JOB, REVISIONS, Contents, input_physics, open_any

# Checkpoints take at most this share of the time, judged by how long the last one took.
_SHARE = 0.03
_LEAST_INTERVAL_SECONDS = 5.0
# A guess at the speed of writing, which serves until the first checkpoint has been timed.
_BYTES_PER_CORE_SECOND = 1e8


class Mode(Enum):
    """What a run does with what it finds at its output."""

    NEW = "new"
    RESUME = "resume"
    OVERWRITE = "overwrite"

    @classmethod
    def of(cls, resume: bool, overwrite: bool) -> "Mode":
        if resume and overwrite:
            raise InputError("give either resume or overwrite, not both")
        return cls.RESUME if resume else cls.OVERWRITE if overwrite else cls.NEW


def resolve_for(output: Output, settings: Settings, mode: Mode) -> Setup:
    """The set-up of an input. A resume takes the stored run's `Choices` for the defaults."""
    # The store of a running job may change at any moment. `check_output` reads it under the lock.
    if mode is Mode.RESUME and not output.is_claimed() and (facts := stored_facts(output)):
        return _continuing(settings, facts)
    return resolve(settings)


def stored_facts(output: Output) -> Mapping[str, Any] | None:
    """The attributes of the last checkpoint at an output, or else those of its result."""
    checkpoints = Checkpoints(output.work)
    if checkpoints.latest:
        return checkpoints.open().attrs
    return open_any(output.path).attrs if output.is_store() else None


def check_output(
    output: Output,
    setup: Setup,
    mode: Mode,
    physics_of: Callable[[Setup], dict[str, str]] = physics,
) -> Setup:
    """The set-up to run with, unless the run would lose or misread what is at its output."""
    checkpoints = Checkpoints(output.work)
    output.check_place(Path(name) for name in setup.checksums if Path(name).exists())
    if output.exists() and not output.is_store():
        raise InputError(f"{output.path} exists and is no Zarr store; choose another output")
    log = None if mode is Mode.OVERWRITE else AnswerLog.at(output.work)
    if mode is Mode.NEW and (checkpoints.latest or log or output.exists()):
        fault = "has an unfinished run" if checkpoints.latest or log else "exists"
        raise InputError(
            f"{output.path} {fault}; continue with --resume, replace it with --overwrite, or "
            "choose another output"
        )
    if log:
        raise _of_another_job(log.facts[JOB], str(output.path))
    if mode is not Mode.RESUME or (facts := stored_facts(output)) is None:
        return setup
    what = f"the checkpoint of {output.path}" if checkpoints.latest else str(output.path)
    if not setup.is_resumed:
        setup = _continuing(setup.given or setup.settings, facts)
    require_same(input_physics(facts), physics_of(setup), what)
    return setup


def is_finished(output: Output, setup: Setup) -> bool:
    """Whether the output holds a result that is converged as tightly as the set-up asks."""
    if Checkpoints(output.work).latest or not output.exists():
        return False
    facts = open_any(output.path).attrs
    scf, before = setup.settings.scf, facts["settings"]["scf"].get("energy_tolerance")
    if scf.energy_tolerance and before:
        return facts["converged"] and before <= scf.energy_tolerance
    return facts["converged"] and facts["residual"] < scf.tolerance


@dataclass
class Journal:
    """The checkpoints and the progress of the run that holds an output."""

    output: Output
    lock: Lock
    setup: Setup
    executor: Executor
    earlier: Path | None
    """The result to start from, if there is no checkpoint."""
    seconds: float = 0.0
    _saved_at: float = field(default_factory=time.monotonic)
    _last_duration: float | None = None
    _saved: weakref.ref[State] | None = None

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.output.work)

    @contextmanager
    def under_way(self, mode: Mode) -> Iterator[None]:
        """Mark a job that has passed all checks as running, and as stopped or failed if it is."""
        try:
            AnswerLog.remove(self.output.work)  # A study's log is empty here, or to be overwritten.
            if mode is Mode.OVERWRITE:
                self.checkpoints.clear()
            self.write_progress(())
            yield
        except BaseException as error:
            set_state(self.output, "stopped" if isinstance(error, Stopped) else "failed")
            raise

    def note(self, state: State) -> None:
        """Record the progress after an iteration, and save a checkpoint if one is due."""
        self.write_progress(state.records)
        interval = self.setup.settings.scf.checkpoint_interval
        if interval is None:
            fields = len(state.density.parts) * (1 + len(state.history.steps))
            size = 8 * self.setup.grid.size * fields
            duration = self._last_duration or size / _BYTES_PER_CORE_SECOND / self.executor.cores
            interval = max(_LEAST_INTERVAL_SECONDS, duration / _SHARE)
        if time.monotonic() - self._saved_at >= interval:
            self.save(state)

    def revise(self, setup: Setup, state: State) -> None:
        """Replace the checkpoints so far, which belong to the unrevised set-up, by this state."""
        self.setup, self.earlier = setup, None
        if not self.save(state):
            self.checkpoints.clear()

    def save(self, state: State) -> bool:
        """Write a checkpoint. If that fails, warn and return False, as the run can go on."""
        if self._saved and self._saved() is state:
            return True
        start = time.monotonic()
        self.lock.confirm()
        try:
            self.write_checkpoint(state)
        except WorkerLost:
            raise
        except RunError as error:
            warnings.warn(f"{error}; any earlier one is kept", StdaskWarning, stacklevel=2)
            return False
        finally:
            self._saved_at = time.monotonic()
            self._last_duration = self._saved_at - start
            self.seconds += self._last_duration
        self._saved = weakref.ref(state)
        return True

    def bookmark(self) -> Contents:
        """What a result must hold, beside the loop's state, for the job to go on from it."""
        return Contents({}, {})

    def write_progress(self, records: tuple[Record, ...]) -> None:
        write_progress(self.output, records)

    def write_checkpoint(self, state: State) -> None:
        facts = input_attributes(self.setup, physics(self.setup))
        self.checkpoints.save(state, Contents({}, facts), self.executor)


def _continuing(given: Settings, facts: Mapping[str, Any]) -> Setup:
    if facts.get(REVISIONS) is None:
        setup = migrated(given, input_physics(facts))
    else:
        setup = resumed(given, facts[REVISIONS], facts.get(CHOICES))
    return replace(setup, is_resumed=True)


def require_same(old: dict[str, str], new: dict[str, str], what: str) -> None:
    if _job_of(old) != _job_of(new):
        raise _of_another_job(_job_of(old), what)
    changes = [
        f"{key} was {old.get(key, 'not set')} and is {new.get(key, 'not set')}"
        for key in sorted(old | new)
        if old.get(key) != new.get(key) and key != UNCOMPARED_KEY
    ]
    if changes:
        raise InputError(
            f"cannot resume, for {what} has other physics: {'; '.join(changes)}. Restore the "
            "input, choose another output, or use --overwrite"
        )


def _job_of(texts: dict[str, str]) -> str:
    """The command to which these `physics` belong. Only those of a study name it."""
    if "md.ensemble" in texts:
        return "md"
    return "relax" if "relax" in texts else texts.get(JOB, "run")


def _of_another_job(name: str, what: str) -> InputError:
    return InputError(
        f"cannot resume, for {what} belongs to `stdask {name}`; continue it with that command, or "
        "choose another output"
    )
