"""The job of `stdask batch`: which frames are left to solve, and in which order."""

import math
import warnings
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

import stdask
from stdask.errors import InputError, RunError
from stdask.input.settings import Settings
from stdask.job.journal import Mode
from stdask.job.planning.plan import Forecast, check_fits
from stdask.job.small_system import converge
from stdask.job.studies.batch.frames import (
    Frame,
    kept_info,
    read_batch,
    settings_of_frames,
    sources_of,
)
from stdask.job.studies.batch.labelling import LACKS_MEMORY, FrameOrder, frame_setup
from stdask.job.studies.batch.piles import Pile, Shift, piles_of, shifts_of
from stdask.job.studies.batch.result import describe
from stdask.job.studies.dealer import dealer_for
from stdask.job.studies.job import StudyJob, study_physics
from stdask.job.studies.ledger import Ledger
from stdask.job.studies.sharing import Sharing, forecast_of
from stdask.parallel.resources import Cores
from stdask.setup.choices import file_checksum
from stdask.setup.setup import Setup
from stdask.solvers.interface import Workshop
from stdask.storage.answer_log import LogKey
from stdask.storage.answers import ATOM_BYTES, Answer, answer_variables
from stdask.storage.output import Output
from stdask.storage.result import Contents
from stdask.words import counted

if TYPE_CHECKING:
    import xarray

# The round of labels whose frames have left the input. Only a resume reads them.
_SPARE = -1


@dataclass(frozen=True, eq=False)
class BatchJob(StudyJob):
    """Energies and forces of many frames. One that fails is noted, and tried again by a resume."""

    settings: Settings
    frames: Sequence[Frame]
    piles: Sequence[Pile]
    """All frames that could be read, the slowest first."""

    @classmethod
    def of(cls, settings: Settings, output: Output | None, mode: Mode) -> Self:
        texts, frames = study_physics("batch", settings), read_batch(settings)
        piles = piles_of(frames, settings)
        setup = piles[0].setup
        return cls(setup, texts | _given_physics(setup, settings), settings, frames, piles)

    def checked(self, output: Output, mode: Mode) -> Self:
        files = [source for source in sources_of(self.settings.system) if isinstance(source, Path)]
        files += [self.settings.source] if self.settings.source else []
        output.check_place(files)
        return super().checked(output, mode)

    def forecast(self, cores: Cores, distributed: bool = False) -> Forecast:
        sharings = [shift.sharing for shift in shifts_of(self.piles, cores)]
        return forecast_of(sharings, counted(len(self.frames), "frame"))

    def check_fits(self, cores: Cores) -> None:
        """Refuse the batch only if not even its smallest frames fit."""
        check_fits(self.piles[-1].setup, cores)

    @property
    def output_size(self) -> int:
        copies = math.prod(self.settings.system.repeat or ())
        return ATOM_BYTES * sum(10 + copies * len(frame.atoms) for frame in self.frames)

    def shortfall(self, result: "xarray.Dataset") -> str | None:
        failed = np.flatnonzero(~result.frame_converged.values)
        if not len(failed):
            return None
        return (
            f"{len(failed):,} of {counted(len(self.frames), 'frame')} failed, as frame_fault "
            f"says; the first is {failed[0]}: {result.frame_fault.values[failed[0]]}"
        )

    def work(self, ledger: Ledger) -> bool:
        def left(frames: Iterable[Frame]) -> list[Frame]:
            return [f for f in frames if not ledger.log.has_converged(LogKey(0, f.index))]

        spare = self._match_labels(ledger) if ledger.log else []
        frames, cores = left(self.frames), ledger.executor.resources
        ledger.begin_round(len(self.frames) - len(frames), len(self.frames))
        if 0 < len(frames) < len(self.frames):
            ledger.observer.remarked(f"Resuming, with {counted(len(frames), 'frame')} to go.")
        ledger.keep([self._order(frame).blank for frame in frames if frame.fault])
        piles = [replace(pile, frames=left(pile.frames)) for pile in self.piles]
        too_large: list[Frame] = []
        for shift in shifts_of([pile for pile in piles if pile.frames], cores):
            too_large += self._work_through(shift, ledger)
        if too_large:
            sharing = Sharing.on_all(self.setup, len(too_large), cores)
            self._work_through(Shift([Pile(too_large, self.setup, 0.0)], sharing), ledger)
        answers = list(ledger.log.read(LogKey(0, frame.index) for frame in self.frames))
        restart = Contents(answer_variables(spare) if spare else {}, {})
        return ledger.publish(describe(answers, self.settings), restart)

    def _match_labels(self, ledger: Ledger) -> list[Answer]:
        """Give each logged label to the frame with its checksum, and return those left over."""
        labels: defaultdict[str, deque[Answer]] = defaultdict(deque)
        for answer in sorted(ledger.log, key=lambda answer: answer.round == _SPARE):
            if answer.converged:
                labels[answer.measured["checksum"]].append(answer)
        matched = []
        for frame in self.frames:
            if alike := labels.get(frame.checksum):
                label = replace(alike.popleft(), round=0, index=frame.index, source=frame.source)
                info = kept_info(frame.atoms, self.settings.system)
                matched.append(replace(label, measured=label.measured | {"info": info}))
        rest = enumerate(chain(*labels.values()))
        spare = [replace(label, round=_SPARE, index=number) for number, label in rest]
        ledger.restart({}, matched + spare)
        if spare:
            ledger.observer.remarked(
                f"Keeping {counted(len(spare), 'label')} aside, of frames that the input lacks."
            )
        return spare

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


def _given_physics(setup: Setup, settings: Settings) -> dict[str, str]:
    """The keys that the input gives, and the version, which decides the defaults of all others."""
    assert setup.choices
    texts = setup.choices["input"] | {"the version of stdask": stdask.__version__}
    del texts["system.structure"]
    if isinstance(folder := settings.system.pseudopotentials, Path) and folder.is_dir():
        files = sorted(file for file in folder.iterdir() if file.is_file())
        texts["system.pseudopotentials"] = " ".join(file_checksum(file)[-6:] for file in files)
    return texts


def _prepare_bases(frames: Iterable[Frame], settings: Settings, ledger: Ledger) -> None:
    """Fit any missing basis once, into the cache, before each group would fit it for itself."""
    observer, known = ledger.observer, set[int]()
    workshop = Workshop(converge, ledger.executor, observer.began, observer.advanced)
    for atoms in (frame.atoms for frame in frames if frame.atoms):
        if not known.issuperset(atoms.numbers):
            with suppress(InputError, RunError), warnings.catch_warnings(action="ignore"):
                known.update(atoms.numbers)
                frame_setup(settings, atoms).method.prepared(workshop)
