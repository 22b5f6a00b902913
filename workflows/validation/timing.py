"""Timing `stdask run` as a whole process, on some of the cores."""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import xarray as xr


@dataclass
class Timed:
    printed: str
    seconds: float
    core_seconds: float


def timed(*arguments, launcher=()):
    """Run stdask with these arguments, and return its output and the time that it took."""

    def used():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    start, before = time.perf_counter(), used()
    command = [*launcher, sys.executable, "-m", "stdask", *map(str, arguments)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return Timed(printed, time.perf_counter() - start, used() - before)


@contextmanager
def timed_run(tables, threads=1, mpi_workers=0):
    """Run an input, and yield the result's path, the result, and the time that it took."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    launcher, flags = (
        ([mpiexec, "-n", str(mpi_workers + 2)], ["--mpi"]) if mpi_workers else ([], [])
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if not isinstance(file := tables["system"]["structure"], Path):
            tables["system"]["structure"].write(file := folder / "atoms.xyz")
        lines = []
        for title, table in (tables | {"system": tables["system"] | {"structure": file}}).items():
            lines += [f"[{title}]", *(f"{key} = {_toml(value)}" for key, value in table.items())]
        (folder / "input.toml").write_text("\n".join(lines))
        cost = timed("run", folder / "input.toml", "--threads", threads, *flags, launcher=launcher)
        if os.environ.get("VERBOSE"):
            print(cost.printed, flush=True)
        yield folder / "input.zarr", xr.open_zarr(folder / "input.zarr"), cost


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + "}"
    return json.dumps(value, default=str)
