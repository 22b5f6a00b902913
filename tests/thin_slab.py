"""The smallest run that has chunks, halos and a mixer's history, and a way to hold it midway."""

import os
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import xarray as xr
from cases import distance
from command import SLAB_TEMPLATE, wait_for, write_slab
from zarr.storage import LocalStore

import stdask

# This run takes seven iterations, and saves each of them.
THIN_SLAB = SLAB_TEMPLATE.format(chunks=[10, 10, 24], halo=5)
SAVED_ONLY_AT_A_SIGNAL = THIN_SLAB.replace("interval = 0", "interval = 1e6")


def write_thin_slab(folder, text=THIN_SLAB):
    return write_slab(folder, text, size=(1, 1, 4), vacuum=4)


@cache
def uninterrupted():
    with tempfile.TemporaryDirectory() as folder:
        return stdask.run(write_thin_slab(Path(folder)))


def result(slab):
    return xr.open_zarr(LocalStore(slab.with_suffix(".zarr"), read_only=True))


def error_of(slab):
    """The distance of the stored result from that of an undisturbed run on threads."""
    return distance(result(slab), uninterrupted())


@dataclass(frozen=True)
class Hold:
    """Until its release, each `stdask run` that a test starts stays in a pass after iteration 2."""

    file: Path

    @classmethod
    def install(cls, folder, monkeypatch):
        monkeypatch.setenv("HOLD", str(folder / "hold"))
        monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("hold")), os.pathsep)
        (folder / "hold").touch()
        return cls(folder / "hold")

    def await_run(self, process=None, explain=str):
        def reached():
            assert not process or process.poll() is None, process.communicate()
            return self.file.with_suffix(".reached").exists()

        wait_for(reached, explain, pause=0.02)

    def release(self):
        self.file.unlink()
