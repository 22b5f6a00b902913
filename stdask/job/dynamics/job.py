"""The job of `stdask md`, and what it costs."""

import shutil
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

from stdask.errors import StdaskWarning
from stdask.input.settings import Settings
from stdask.job.dynamics.driver import check_md_output, integrate
from stdask.job.dynamics.electrons import check_hot_velocities
from stdask.job.dynamics.integrator import Integrator
from stdask.job.interface import Job
from stdask.job.journal import Mode
from stdask.job.planning import cost
from stdask.job.planning.plan import Forecast, plan
from stdask.job.stepping.driver import StepObserver
from stdask.parallel.executor import Executor
from stdask.parallel.resources import Cores
from stdask.storage.output import Output
from stdask.storage.trajectory import bookmark_at
from stdask.words import counted, in_bytes

if TYPE_CHECKING:
    import xarray

# Assumed: the passes of a usual step, and the time of its forces in passes.
_PASSES, _FORCES = 1.1, 1.0
# Assumed: the seconds of a step that more cores do not shorten, in Python and on the disk.
_SERIAL_SECONDS = 0.05
# The features of the cost model that a job pays once, and those that a step pays once.
_ONCE = ("start", "enlisted_worker", "stored_byte")
_EACH_STEP = ("atom", "driver_atom", "dispersion_pair")
# A stored step has positions, velocities and forces for each atom, and about 50 other numbers.
_ATOM_BYTES, _STEP_BYTES = 3 * 3 * 8, 50 * 8


@dataclass(frozen=True, eq=False)
class DynamicsJob(Job):
    """A trajectory in the ensemble of the [md] table."""

    steps_done: int = 0
    """The number of the step after which a resume goes on."""
    silent = StepObserver

    @classmethod
    def of(cls, settings: Settings, output: Output | None, mode: Mode) -> Self:
        Integrator.check(settings)
        job = super().of(settings, output, mode)
        check_hot_velocities(settings, Integrator.of(job.setup).freedom)
        if output and not output.exists():
            job._warn_of_full_disk(output)
        return job

    def checked(self, output: Output, mode: Mode) -> Self:
        job = replace(self, setup=check_md_output(output, self.setup, mode))
        bookmark = bookmark_at(output) if mode is Mode.RESUME else None
        if bookmark is None or "last_number" not in bookmark:
            return job
        return replace(job, steps_done=int(bookmark["last_number"][0]))

    def rows(self) -> list[tuple[str, str]]:
        return Integrator.of(self.setup).summary()

    def compute(
        self, output: Output, mode: Mode, executor: Executor, observer: StepObserver
    ) -> bool:
        return integrate(output, mode, self.setup, executor, observer)

    def shortfall(self, result: "xarray.Dataset") -> str | None:
        return None  # A trajectory that cannot go on raises an error.

    def forecast(self, cores: Cores, distributed: bool = False) -> Forecast:
        first = plan(self.setup, cores, distributed)
        steps = max(0, self.setup.settings.md.steps - self.steps_done)
        parts = cost.seconds(first.work)
        once, each = (sum(parts[name] for name in names) for names in (_ONCE, _EACH_STEP))
        one_pass = (first.seconds - once - each) / first.work.iterations
        step = each + (_PASSES + _FORCES) * one_pass + _SERIAL_SECONDS
        assumption = f"for {counted(steps, 'step')} of {step:.2g} s, at {_PASSES} passes a step"
        return Forecast(first, first.seconds + steps * step, assumption)

    @property
    def output_size(self) -> int:
        return super().output_size + self._trajectory_size

    @property
    def disk_size(self) -> int:
        """The finished result is built beside the steps so far, and so holds them twice."""
        return super().disk_size + 2 * self._trajectory_size

    @cached_property
    def _trajectory_size(self) -> int:
        md = self.setup.settings.md
        return (md.steps // md.save_every + 1) * (_ATOM_BYTES * self.setup.atom_count + _STEP_BYTES)

    def _warn_of_full_disk(self, output: Output) -> None:
        folder = next(folder for folder in output.path.parents if folder.exists())
        if self.disk_size > (free := shutil.disk_usage(folder).free):
            warnings.warn(
                f"all steps need up to {in_bytes(self.disk_size)}, but the disk has "
                f"{in_bytes(free)} free; raise md.save_every",
                StdaskWarning,
                stacklevel=2,
            )
