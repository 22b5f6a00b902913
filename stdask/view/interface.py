"""What every kind of job offers to `info`, `plot` and `export`."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stdask.errors import InputError
from stdask.job.kinds import JobKind, kind_stored_in
from stdask.storage.progress import read_progress
from stdask.storage.result import open_unchecked

if TYPE_CHECKING:
    from ase import Atoms
    from matplotlib.figure import Figure

    from stdask.view.pictures import Units


@dataclass(frozen=True)
class ExportFile:
    """The file that an export writes, and ASE's name for its format."""

    path: Path
    format: str


@dataclass(frozen=True)
class View(ABC):
    """What can be shown of the output of one kind of job, finished or not.

    `info` makes a view too, so a view imports Matplotlib only when it draws.
    """

    path: Path
    kind: JobKind

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """All that `info --json` prints, with a `state` such as "running" or "converged"."""

    @property
    @abstractmethod
    def pictures(self) -> tuple[str, ...]:
        """The job's own values of `plot --kind`, beside those for a field."""

    @property
    def usual_picture(self) -> str | None:
        """What `plot` draws if no kind is given. None stands for the density."""
        return self.pictures[0]

    @abstractmethod
    def figure(self, picture: str, units: "Units", chosen: slice | None) -> "Figure":
        """One of `pictures`, of the frames that `--frames` has `chosen` if that is given."""

    @property
    def usual_extension(self) -> str:
        """What `export` writes if no file is named."""
        return "extxyz"

    @abstractmethod
    def frame_count(self) -> int:
        """How many structures there are to export."""

    @abstractmethod
    def frames(self, numbers: range, file: ExportFile) -> Iterator["Atoms"]:
        """These structures with their results, in Å and eV, read as they are needed."""

    def final_frame(self, file: ExportFile) -> "Atoms | None":
        """The structure in which the job has ended, if one stands for all, as in a relaxation."""
        return None

    def animation(self, mode: int) -> "View":
        """A view whose frames are one period of a vibration."""
        raise InputError("--mode is for the result of `stdask phonons`")

    def export_own_format(self, path: Path, format_name: str | None) -> bool:
        """Write a file that only this kind of job has, if the name or the format asks for one."""
        return False

    def doubt(self) -> str | None:
        """The warning of an export: why its numbers may not be final."""
        return None if open_unchecked(self.path).attrs["converged"] else "is not converged"


def view_of(path: Path) -> View:
    """The view of the job that is under way at `path`, or else of the result there."""
    kind = kind_stored_in(read_progress(path) or open_unchecked(path).attrs)
    return pkgutil.resolve_name(kind.view)(path, kind)


def chosen_frames(count: int, chosen: slice | None) -> range:
    """The numbers of the frames that `--frames` has chosen among `count`, or else of all."""
    if not (numbers := range(count)[chosen or slice(None)]):
        raise InputError(f"--frames: chooses none of the {count} frames, which count from 0")
    return numbers


def refuse_frames(chosen: slice | None, picture: str) -> None:
    if chosen:
        raise InputError(f"--frames has no meaning for --kind {picture}")
