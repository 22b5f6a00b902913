"""One timed `stdask run`, in a folder of its own.

A batch job does the same on its own node, as `python -m stdask.scaling.trial FOLDER COMMAND...`.
"""

import ctypes
import json
import shutil
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path

from ase.build import bulk

from stdask.errors import InputError, RunError
from stdask.input.input_file import load_settings
from stdask.input.methods import KINETIC_FUNCTIONALS
from stdask.job.run import Observer, solve
from stdask.parallel.executor import Threads
from stdask.scaling.measurement import Measurement
from stdask.setup.resolve import resolve
from stdask.slurm.launch import STDASK
from stdask.storage.files import replace_text

_PR_SET_PDEATHSIG = 1


class Trial:
    """The timed run of one point, and the folder that holds its input, log and measurement."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.input_file = folder / "input.toml"
        self.log = folder / "run.log"
        self.job_stem = folder / "scale"
        self._result = folder / "output" / "result.zarr"
        self._record = folder / "measurement.json"

    @property
    def job_id(self) -> str | None:
        """The id of the Slurm job that was submitted for this trial, if any."""
        scripts = (script.stem.removeprefix("scale-") for script in self.folder.glob("*.sbatch"))
        return next((name for name in scripts if name.isdecimal()), None)

    def prepare(self, input_text: str) -> None:
        """Empty the folder, unless a job was submitted for it. A resumed run would seem fast."""
        if self.job_id:
            return
        self.discard()
        self.folder.mkdir(parents=True)
        self.input_file.write_text(input_text, encoding="utf-8")

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def command(self, launcher: list[str], flags: list[str]) -> list[str]:
        files = [str(self.input_file), "--output", str(self._result)]
        return [*launcher, *STDASK, "run", *files, *flags]

    def warm_up(self) -> None:
        """Have Numba fill its cache with a tiny run, so that no point is timed compiling."""
        method = load_settings(self.input_file).method
        smearing = 0.0 if method.name in KINETIC_FUNCTIONALS else 0.05
        tables = {
            "system": {"structure": bulk("Al")},
            "method": {"name": method.name, "smearing": smearing},
            "scf": {"max_iterations": 2},
        }
        # Whatever is wrong here, the run proper reports it.
        with warnings.catch_warnings(action="ignore"), suppress(InputError, RunError):
            solve(resolve(load_settings(tables)), Threads(), Observer())

    def measure(self, command: Sequence[str]) -> Measurement:
        """Run the command, and keep its log and its measurement, but not its result."""
        try:
            status, wall_time = _timed(command, self.log)
            try:
                measurement = Measurement.of_result(self._result, wall_time)
            except InputError:
                measurement = None
            if not measurement or status not in (0, 3):
                measurement = failure(f"exit status {status}", self.log)
        finally:
            shutil.rmtree(self._result.parent, ignore_errors=True)
        return measurement.on_this_host()

    def leave(self, measurement: Measurement) -> None:
        """Leave a measurement, whole or not at all, for `collect` in another process."""
        replace_text(self._record, json.dumps(asdict(measurement)), durable=False)

    def collect(self) -> Measurement | None:
        if not self._record.exists():
            return None
        # Only stdask 0.1.0 left records without a version.
        return Measurement(**{"version": "0.1.0"} | json.loads(self._record.read_text()))


def failure(cause: str, log: Path) -> Measurement:
    text = log.read_text(errors="replace") if log.exists() else ""
    lines = map(str.strip, text.splitlines())
    errors = [line for line in lines if line.startswith(("error:", "Stopped by"))]
    return Measurement("failed", "; ".join([cause, *errors[:1], f"see {log}"]))


def _timed(command: Sequence[str], log: Path) -> tuple[int, float]:
    with log.open("w") as file:
        start = time.perf_counter()
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=subprocess.STDOUT,
            preexec_fn=_dying_with_parent(),
        )
        try:
            return process.wait(), time.perf_counter() - start
        finally:
            process.kill()
            process.wait()


def _dying_with_parent() -> Callable[[], object] | None:
    """A call that makes a run end with its series. Left over, it would slow the next series."""
    if sys.platform != "linux":
        return None
    return partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, int(signal.SIGKILL))


if __name__ == "__main__":
    trial = Trial(Path(sys.argv[1]))
    trial.warm_up()
    trial.leave(trial.measure(sys.argv[2:]))
