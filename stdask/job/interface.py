"""What every kind of job offers to the commands, the Python calls, `plan` and `submit`."""

import tempfile
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from stdask.errors import RunError
from stdask.input.settings import Settings
from stdask.job.journal import Mode, resolve_for
from stdask.job.planning.plan import Forecast, check_fits, disk_size, output_size, plan
from stdask.job.planning.useful_cores import useful_times
from stdask.job.run import Observer
from stdask.parallel.executor import Executor
from stdask.parallel.resources import Cores
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.signals import Stopped
from stdask.storage.output import Output
from stdask.storage.result import open_result
from stdask.words import counted

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False)
class Job(ABC):
    """An input that has been checked for one kind of job. Nothing is computed before `compute`."""

    setup: Setup
    """The structure's set-up. Of many it is the largest, which decides the memory."""
    silent: ClassVar[type[Any]] = Observer
    """The class of callbacks that `compute` is handed, which a report overrides."""

    @classmethod
    def of(cls, settings: Settings, output: Output | None, mode: Mode) -> Self:
        """Resolve the input, and refuse all that is bad in it. The output is only read."""
        return cls(single_setup(settings, output, mode))

    @abstractmethod
    def checked(self, output: Output, mode: Mode) -> Self:
        """The job to run, unless it would lose or misread what is at its output."""

    @abstractmethod
    def compute(self, output: Output, mode: Mode, executor: Executor, observer: Any) -> bool:
        """Lock the output, check it again, and store the result; False if that was there already.

        A signal raises `Stopped`, once the work so far is saved.
        """

    def in_memory(self, executor: Executor) -> "xarray.Dataset":
        """Compute the result, and leave nothing on the disk."""
        # Workers on other machines may write fields, and see only the file systems they share.
        folder = None if executor.in_process else Path.cwd()
        with tempfile.TemporaryDirectory(prefix="stdask-", dir=folder) as scratch:
            output = Output(Path(scratch, "result.zarr"))
            try:
                self.compute(output, Mode.NEW, executor, self.silent())
            except Stopped:
                raise Stopped("Stopped by a signal. Without an output, nothing is kept.") from None
            except RunError as error:
                error.add_note("Without an output, nothing stays saved.")
                raise
            dataset = open_result(output.path).load()
        del dataset.encoding["source"]
        return dataset

    def shortfall(self, result: "xarray.Dataset") -> str | None:
        """The warning that a Python call gives if its result has not reached the goal."""
        return None if result.attrs["converged"] else "not converged; `stdask info` says why"

    def rows(self) -> list[tuple[str, str]]:
        """Labels and texts on what the job will do, which `plan` prints after the set-up."""
        return []

    def forecast(self, cores: Cores, distributed: bool = False) -> Forecast:
        """The cost on these cores. If `distributed`, even a single worker is a process."""
        single = plan(self.setup, cores, distributed)
        iterations = counted(single.work.iterations, "iteration")
        return Forecast(single, single.seconds, f"if it takes {iterations}")

    @cached_property
    def times_by_cores(self) -> dict[int, float]:
        """The job's seconds on 1, 2, 4, … cores, up to the count beyond which they are wasted."""
        return useful_times(lambda cores: self.forecast(cores).seconds)

    def check_fits(self, cores: Cores) -> None:
        """Refuse a job that the memory of these cores cannot hold."""
        check_fits(self.setup, cores)

    @property
    def output_size(self) -> int:
        """The bytes of the result."""
        return output_size(self.setup)

    @property
    def disk_size(self) -> int:
        """The most bytes on the disk at once, with checkpoints."""
        return disk_size(self.setup)


def single_setup(settings: Settings, output: Output | None, mode: Mode) -> Setup:
    """The set-up of an input that must name a single structure."""
    require_one_structure(settings)
    return resolve_for(output, settings, mode) if output else resolve(settings)


def require_one_structure(settings: Settings) -> None:
    if settings.system.has_frames:
        raise settings.fault(
            "system.frames, or a list or a pattern as system.structure, asks for many structures; "
            "compute them with `stdask batch`, or name a single one"
        )
