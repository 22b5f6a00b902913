"""The points of a series as Slurm jobs, one each. They outlive the command that waits for them."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from stdask.errors import InputError
from stdask.job.planning.plan import check_fits
from stdask.scaling.launchers import job_of
from stdask.scaling.measurement import Measurement
from stdask.scaling.request import Point
from stdask.scaling.trial import Trial, failure
from stdask.setup.setup import Setup
from stdask.slurm.header import header
from stdask.slurm.launch import check_launchable, launcher, run_flags
from stdask.slurm.profile import Profile
from stdask.slurm.sbatch import submit
from stdask.slurm.values import shell_words

_LONGEST_PAUSE = 30.0  # seconds between two looks at the queue, to spare Slurm's controller


@dataclass(frozen=True)
class SlurmLauncher:
    """Submits each point as a Slurm job, and waits for all of them."""

    site: Profile
    announce: Callable[[Point, str], None]
    """A callback that gets each point and the id of its job."""
    name = "slurm"

    def check(self, point: Point, setup: Setup, trial: Trial) -> None:
        job = job_of(point, self.site)
        self._script(point, trial)
        check_launchable(job)
        check_fits(setup, job.cores)
        if not shutil.which("sbatch"):
            raise InputError("--slurm: sbatch is not on the PATH; start from a login node")

    def measure(self, trials: Mapping[Point, Trial]) -> Iterator[tuple[Point, Measurement]]:
        jobs = {}
        for point, trial in trials.items():
            jobs[point] = trial.job_id or submit(self._script(point, trial), trial.job_stem).job_id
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
        job = job_of(point, self.site)
        timer = [sys.executable, "-P", "-m", "stdask.scaling.trial", str(trial.folder)]
        run = trial.command(launcher(job), run_flags(job))
        # A requeued run would be timed in pieces, and so have no wall time to compare.
        top = header(job, trial.job_stem, ["--no-requeue"])
        return f"{top}\n{shell_words(*timer)} \\\n    {shell_words(*run)}\n"


def _has_ended(job_id: str) -> bool:
    reply = subprocess.run(
        ["squeue", "--noheader", "--format=%i", f"--jobs={job_id}"],
        capture_output=True,
        text=True,
        errors="replace",
    )
    # A controller that does not answer says nothing about the job.
    return "Invalid job id" in reply.stderr if reply.returncode else not reply.stdout.strip()
