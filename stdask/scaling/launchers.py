"""The ways to run the points of a series: here, or as Slurm jobs.

A launcher's `check` refuses a point that could not run. Its `measure` runs the trials, and yields
each point with its measurement as that arrives.
"""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from stdask.errors import InputError
from stdask.job.planning.plan import check_fits
from stdask.parallel.ranks import SERVICE_RANKS
from stdask.parallel.resources import Cores, allowed_cores, allowed_memory
from stdask.scaling.measurement import Measurement
from stdask.scaling.request import Point
from stdask.scaling.trial import Trial, failure
from stdask.setup.setup import Setup
from stdask.slurm.launch import check_launchable, launcher, run_flags
from stdask.slurm.profile import Profile
from stdask.slurm.sbatch import submit
from stdask.slurm.script import header
from stdask.slurm.values import shell_words

_LONGEST_PAUSE = 30.0  # seconds between two looks at the queue, to spare Slurm's controller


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
            job = _job_of(point, self.mpi)
            return trial.command(launcher(job), run_flags(job))
        workers = ["--workers", str(point.workers)] if point.workers else []
        return trial.command([], [*workers, "--threads", str(point.threads)])


@dataclass(frozen=True)
class SlurmLauncher:
    """Submits each point as a Slurm job, and waits for all. The jobs outlive this command."""

    site: Profile
    announce: Callable[[Point, str], None]
    """A callback that gets each point and the id of its job."""
    name = "slurm"

    def check(self, point: Point, setup: Setup, trial: Trial) -> None:
        job = _job_of(point, self.site)
        self._script(point, trial)
        check_launchable(job)
        check_fits(setup, job.cores)
        if not shutil.which("sbatch"):
            raise InputError("--slurm: sbatch is not on the PATH; start from a login node")

    def measure(self, trials: Mapping[Point, Trial]) -> Iterator[tuple[Point, Measurement]]:
        jobs = {}
        for point, trial in trials.items():
            jobs[point] = trial.job_id or submit(self._script(point, trial), trial.job_stem)
            self.announce(point, jobs[point])
        start, ended = time.monotonic(), set()
        while jobs:
            time.sleep(min(1 + (time.monotonic() - start) / 20, _LONGEST_PAUSE))
            for point, job_id in list(jobs.items()):
                measurement = trials[point].collect()
                # A shared file system may show the job's last file late: look once more.
                if not measurement and point in ended:
                    log = Path(f"{trials[point].job_stem}-{job_id}.log")
                    measurement = failure(f"job {job_id} ended early", log)
                if measurement:
                    del jobs[point]
                    yield point, measurement
                elif _has_ended(job_id):
                    ended.add(point)

    def _script(self, point: Point, trial: Trial) -> str:
        job = _job_of(point, self.site)
        timer = [sys.executable, "-P", "-m", "stdask.scaling.trial", str(trial.folder)]
        run = trial.command(launcher(job), run_flags(job))
        # A requeued run would be timed in pieces, and so have no wall time to compare.
        top = header(job, trial.job_stem, ["--no-requeue"])
        return f"{top}\n{shell_words(*timer)} \\\n    {shell_words(*run)}\n"


Launcher = LocalLauncher | SlurmLauncher


def _job_of(point: Point, site: Profile) -> Profile:
    """The site's profile with a point's tasks and threads, on as few nodes as hold them."""
    tasks = point.workers + SERVICE_RANKS if point.workers else 1
    nodes = -(-tasks // site.tasks_per_node)
    return site.model_copy(update={"tasks": tasks, "nodes": nodes, "threads": point.threads})


def _has_ended(job_id: str) -> bool:
    reply = subprocess.run(
        ["squeue", "--noheader", "--format=%i", f"--jobs={job_id}"],
        capture_output=True,
        text=True,
        errors="replace",
    )
    # A controller that does not answer says nothing about the job.
    return "Invalid job id" in reply.stderr if reply.returncode else not reply.stdout.strip()
