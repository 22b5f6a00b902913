"""The job of `stdask batch`: which frames are left, which cores they get, and the result."""

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

import stdask
from stdask.errors import InputError, RunError
from stdask.input.settings import Settings
from stdask.job.interface import Job
from stdask.job.journal import Mode
from stdask.job.planning.plan import Forecast, check_fits
from stdask.job.small_system import converge
from stdask.job.studies.batch.frames import Frame, read_batch, settings_of_frames, sources_of
from stdask.job.studies.batch.labelling import LACKS_MEMORY, FrameOrder, frame_setup
from stdask.job.studies.dealer import dealer_for
from stdask.job.studies.ledger import (
    Ledger,
    StudyObserver,
    check_study_output,
    gist,
    open_ledger,
    study_physics,
)
from stdask.job.studies.sharing import Sharing
from stdask.parallel.executor import Executor
from stdask.parallel.resources import Cores
from stdask.setup.choices import file_checksum
from stdask.setup.setup import Setup
from stdask.signals import stop_signals
from stdask.solvers.interface import Workshop
from stdask.storage.answer_log import AnswerLog, LogKey, stored_answers
from stdask.storage.answers import ATOM_BYTES, Answer, answer_variables
from stdask.storage.output import Output
from stdask.storage.result import JOB, Contents, open_any
from stdask.storage.stores import Variable
from stdask.words import counted

if TYPE_CHECKING:
    import xarray

# Frames share a pile if their numbers of atoms are within about this factor.
_PILE_RATIO = 1.5
_MOST_WARNINGS = 20  # in the result's attributes; each frame keeps all of its own


@dataclass(frozen=True, eq=False)
class Pile:
    """Frames of about the same size, in their order, and the set-up of the heaviest."""

    frames: Sequence[Frame]
    setup: Setup
    seconds: float
    """The time of that set-up on one core."""


@dataclass(frozen=True, eq=False)
class Shift:
    """Piles that are solved by the same groups."""

    piles: Sequence[Pile]
    sharing: Sharing


@dataclass(frozen=True, eq=False)
class BatchJob(Job):
    """Energies and forces of many frames. One that fails is noted, and tried again by a resume."""

    settings: Settings
    frames: Sequence[Frame]
    piles: Sequence[Pile]
    """All frames that could be read, the slowest first."""
    silent = StudyObserver

    @classmethod
    def of(cls, settings: Settings, output: Output | None, mode: Mode) -> Self:
        study_physics("batch", settings)
        frames = read_batch(settings)
        piles = _piles(frames, settings)
        return cls(piles[0].setup, settings, frames, piles)

    @property
    def physics(self) -> dict[str, str]:
        """The keys that are given. Those that are not have the defaults of this version."""
        assert self.setup.choices
        texts = study_physics("batch", self.settings) | self.setup.choices["input"]
        del texts["system.structure"]
        if isinstance(folder := self.settings.system.pseudopotentials, Path) and folder.is_dir():
            files = sorted(file for file in folder.iterdir() if file.is_file())
            texts["system.pseudopotentials"] = " ".join(file_checksum(f)[-6:] for f in files)
        return texts | {"the version of stdask": stdask.__version__}

    def checked(self, output: Output, mode: Mode) -> Self:
        files = [source for source in sources_of(self.settings.system) if isinstance(source, Path)]
        files += [self.settings.source] if self.settings.source else []
        check_study_output(output, mode, self.setup, self.physics, files)
        if mode is Mode.RESUME:
            for answer in _earlier_answers(output):
                self._check_unchanged(answer, output)
        return self

    def _check_unchanged(self, answer: Answer, output: Output) -> None:
        """Refuse to lose a label. Frames may be added at the end, and failed ones corrected."""
        frames = self.frames[answer.index : answer.index + 1]
        if answer.converged and [f.checksum for f in frames] != [answer.measured["checksum"]]:
            raise InputError(
                f"cannot resume, for frame {answer.index} of {output.path} ({answer.source}) "
                f"{'has changed' if frames else 'is gone'}. Restore the input, choose another "
                "output, or use --overwrite"
            )

    @property
    def side_by_side(self) -> int:
        return len(self.frames)

    def forecast(self, cores: Cores, distributed: bool = False) -> Forecast:
        shifts = list(_shifts(self.piles, cores))
        first, seconds = shifts[0].sharing, sum(shift.sharing.seconds for shift in shifts)
        iterations = counted(first.plan.work.iterations, "iteration")
        assumption = f"for {counted(len(self.frames), 'frame')} of {iterations}"
        return Forecast(first.plan, seconds, assumption, first.groups)

    def check_fits(self, cores: Cores) -> None:
        """Refuse the batch only if not even its smallest frames fit."""
        check_fits(self.piles[-1].setup, cores)

    @property
    def output_size(self) -> int:
        copies = math.prod(self.settings.system.repeat or ())
        return ATOM_BYTES * sum(10 + copies * len(frame.atoms) for frame in self.frames)

    @property
    def disk_size(self) -> int:
        return 4 * self.output_size  # The log is text, and takes about three times as much.

    def shortfall(self, result: "xarray.Dataset") -> str | None:
        failed = np.flatnonzero(~result.frame_converged.values)
        if not len(failed):
            return None
        return (
            f"{len(failed):,} of {counted(len(self.frames), 'frame')} failed, as frame_fault "
            f"says; the first is {failed[0]}: {result.frame_fault.values[failed[0]]}"
        )

    def compute(self, output: Output, mode: Mode, executor: Executor, observer: Any) -> bool:
        self.check_fits(executor.resources)
        facts = {JOB: "batch", "physics": self.physics}
        with stop_signals(), output.claim() as lock:
            self.checked(output, mode)
            if mode is Mode.RESUME and self._is_finished(output):
                return False
            with open_ledger(output, mode, lock, facts, executor, observer) as ledger:
                self._solve(ledger)
                ledger.publish(self._result(ledger.log), Contents({}, {}))
        return True

    def _is_finished(self, output: Output) -> bool:
        if AnswerLog.at(output.work) is not None or not output.exists():
            return False
        facts = open_any(output.path).attrs
        return facts["converged"] and facts["structures"] == len(self.frames)

    def _solve(self, ledger: Ledger) -> None:
        def left(frames: Iterable[Frame]) -> list[Frame]:
            return [f for f in frames if not ledger.log.has_converged(LogKey(0, f.index))]

        frames, cores = left(self.frames), ledger.executor.resources
        ledger.begin_round(len(self.frames) - len(frames), len(self.frames))
        if len(frames) < len(self.frames):
            ledger.observer.remarked(f"Resuming, with {counted(len(frames), 'frame')} to go.")
        ledger.keep([self._order(frame).blank for frame in frames if frame.fault])
        piles = [replace(pile, frames=left(pile.frames)) for pile in self.piles]
        too_large: list[Frame] = []
        for shift in _shifts([pile for pile in piles if pile.frames], cores):
            too_large += self._work_through(shift, ledger)
        if too_large:
            sharing = Sharing.on_all(self.setup, len(too_large), cores)
            self._work_through(Shift([Pile(too_large, self.setup, 0.0)], sharing), ledger)

    def _work_through(self, shift: Shift, ledger: Ledger) -> list[Frame]:
        """Solve a shift's frames, and return those that need the memory of all cores."""
        executor, too_large = ledger.executor, list[Frame]()

        def keep(answers: list[Answer]) -> None:
            if shift.sharing.cores < executor.cores:
                too_large.extend(
                    self.frames[a.index] for a in answers if LACKS_MEMORY in a.measured
                )
                answers = [answer for answer in answers if LACKS_MEMORY not in answer.measured]
            ledger.keep(answers)

        ledger.observer.shared(shift.piles[0].setup, shift.sharing, executor)
        settings = settings_of_frames(self.settings)
        if settings.method.basis:
            _prepare_bases((f for pile in shift.piles for f in pile.frames), settings, ledger)
        with dealer_for(shift.sharing, settings, executor) as dealer:
            dealer.deal([list(map(self._order, pile.frames)) for pile in shift.piles], keep)
        return too_large

    def _order(self, frame: Frame) -> FrameOrder:
        following = self.frames[frame.index + 1 : frame.index + 2]
        is_followed = any(np.array_equal(f.atoms.numbers, frame.atoms.numbers) for f in following)
        return FrameOrder(frame, is_followed)

    def _result(self, log: AnswerLog) -> Contents:
        answers = list(log.read(LogKey(0, frame.index) for frame in self.frames))
        text = np.dtypes.StringDType()
        variables = answer_variables(answers) | {
            "frame": Variable(("frame",), np.arange(len(answers))),
            "frame_source": Variable(("frame",), np.array([a.source for a in answers], text)),
            "frame_fault": Variable(("frame",), np.array([a.fault for a in answers], text)),
        }
        failed = sum(not answer.converged for answer in answers)
        sources = sources_of(self.settings.system)
        # Thousands of names would make every opening slow, and `frame_source` has them.
        brief = sources if len(sources) <= _MOST_WARNINGS else (sources[0], "...", sources[-1])
        facts = {
            "converged": not failed,
            "structures": len(answers),
            "failed": failed,
            "method": self.settings.method.name,
            "settings": self.settings.with_keys({"system.structure": brief}).as_json(),
            "seconds": sum(answer.seconds for answer in answers),
            "warnings": _warnings(answers),
        }
        return Contents(variables, facts)


def _earlier_answers(output: Output) -> Iterable[Answer]:
    if (log := AnswerLog.at(output.work)) is not None:
        return log
    return stored_answers(open_any(output.path)) if output.exists() else ()


def _piles(frames: Sequence[Frame], settings: Settings) -> list[Pile]:
    """The frames that could be read, by size. An input that none of them can use is refused."""
    by_size: defaultdict[tuple[int, bool], list[Frame]] = defaultdict(list)
    for frame in frames:
        if not frame.fault:
            size = round(math.log(max(1, len(frame.atoms)), _PILE_RATIO))
            by_size[size, bool(frame.atoms.pbc.any())].append(frame)
    faults = {frame.index: frame.fault for frame in frames if frame.fault}
    piles, hopeless, plain = [], [], settings_of_frames(settings)
    for members in by_size.values():
        if setup := _heaviest_setup(members, plain, faults):
            piles.append(Pile(members, setup, Sharing.on_all(setup, 1, Cores(1)).seconds))
        else:
            hopeless += members
    if not piles:
        others = "; no other frame can be used either" if len(frames) > 1 else ""
        raise settings.fault(f"{frames[0].source}: {faults[0]}{others}")
    piles.sort(key=lambda pile: -pile.seconds)
    return [*piles[:-1], replace(piles[-1], frames=[*hopeless, *piles[-1].frames])]


def _heaviest_setup(
    frames: list[Frame], settings: Settings, faults: dict[int, str]
) -> Setup | None:
    """The set-up of the usable frame with the most electrons. Others' `faults` are noted."""
    for frame in sorted(frames, key=lambda frame: -frame.atoms.numbers.sum()):
        try:
            return frame_setup(settings, frame.atoms)
        except InputError as error:
            faults[frame.index] = str(error)
    return None


def _shifts(piles: Sequence[Pile], cores: Cores) -> Iterator[Shift]:
    """A shift for each pile that needs groups of several cores, and then one for all the rest."""
    for number, pile in enumerate(piles):
        rest = piles[number:]
        count = sum(len(other.frames) for other in rest)
        worth = sum(len(other.frames) * other.seconds for other in rest) / pile.seconds
        sharing = Sharing.of(pile.setup, math.ceil(worth), math.ceil(worth), cores)
        if sharing.cores == 1:
            most = Sharing.of(pile.setup, count, count, cores)
            yield Shift(
                rest, replace(most, seconds=sharing.seconds) if most.cores == 1 else sharing
            )
            return
        yield Shift([pile], Sharing.of(pile.setup, len(pile.frames), len(pile.frames), cores))


def _prepare_bases(frames: Iterable[Frame], settings: Settings, ledger: Ledger) -> None:
    """Fit any missing basis once, into the cache, before each group would fit it for itself."""
    observer, known = ledger.observer, set[int]()
    workshop = Workshop(converge, ledger.executor, observer.began, observer.advanced)
    for atoms in (frame.atoms for frame in frames if frame.atoms):
        if not known.issuperset(atoms.numbers):
            with suppress(InputError, RunError), warnings.catch_warnings(action="ignore"):
                known.update(atoms.numbers)
                frame_setup(settings, atoms).method.prepared(workshop)


def _warnings(answers: Sequence[Answer]) -> list[str]:
    """The most frequent warnings, each as its first frame had it."""
    counts, first = Counter[str](), dict[str, str]()
    for answer in answers:
        for note in answer.warnings:
            counts[gist(note)] += 1
            first.setdefault(gist(note), f"frame {answer.index}{{}}: {note}")
    return [
        first[kind].replace("{}", f" and {count - 1:,} more" if count > 1 else "", 1)
        for kind, count in counts.most_common(_MOST_WARNINGS)
    ]
