"""How the points of a series are started: the interface, and the launcher without Slurm."""

import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Protocol

from stdask.errors import InputError
from stdask.job.planning.plan import check_fits
from stdask.parallel.ranks import SERVICE_RANKS
from stdask.parallel.resources import Cores, allowed_cores, allowed_memory
from stdask.scaling.measurement import Measurement
from stdask.scaling.request import Point
from stdask.scaling.trial import Trial
from stdask.setup.setup import Setup
from stdask.slurm.launch import launcher, run_flags
from stdask.slurm.profile import Profile


class Launcher(Protocol):
    """A way to run the points of a series."""

    @property
    def name(self) -> str: ...

    def check(self, point: Point, setup: Setup, trial: Trial) -> None:
        """Refuse a point that could not run."""

    def measure(self, trials: Mapping[Point, Trial]) -> Iterator[tuple[Point, Measurement]]:
        """Run the trials, and yield each point with its measurement as that arrives."""


@dataclass(frozen=True)
class LocalLauncher:
    """Runs one point after another: on this machine, or through the MPI launcher of `mpi`."""

    mpi: Profile | None = None

    @property
    def name(self) -> str:
        return "mpi" if self.mpi else "local"

    def check(self, point: Point, setup: Setup, trial: Trial) -> None:
        if self.mpi:
            program = self._command(point, trial)[0]
            if not find_spec("dask_mpi"):
                raise InputError("--mpi needs dask-mpi; install stdask with its extra 'mpi'")
            if not shutil.which(program):
                raise InputError(f"--mpi needs the launcher {program}, which is not on the PATH")
        elif point.cores > allowed_cores():
            raise InputError(
                f"a point needs {point.cores} cores, but this process may use {allowed_cores()}; "
                "ask for fewer, or for --mpi or --slurm"
            )
        else:
            check_fits(setup, Cores(point.cores, point.threads, allowed_memory()))

    def measure(self, trials: Mapping[Point, Trial]) -> Iterator[tuple[Point, Measurement]]:
        for number, (point, trial) in enumerate(trials.items()):
            if number == 0:
                trial.warm_up()
            yield point, trial.measure(self._command(point, trial))

    def _command(self, point: Point, trial: Trial) -> list[str]:
        if self.mpi:
            job = job_of(point, self.mpi)
            return trial.command(launcher(job), run_flags(job))
        workers = ["--workers", str(point.workers)] if point.workers else []
        return trial.command([], [*workers, "--threads", str(point.threads)])


def job_of(point: Point, site: Profile) -> Profile:
    """The site's profile with a point's tasks and threads, on as few nodes as hold them."""
    tasks = point.workers + SERVICE_RANKS if point.workers else 1
    nodes = -(-tasks // site.tasks_per_node)
    return site.model_copy(update={"tasks": tasks, "nodes": nodes, "threads": point.threads})
