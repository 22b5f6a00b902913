"""What the benchmarks share: their systems, and timing a whole process."""

import compileall
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path

import psutil
from ase import Atoms
from ase.build import bulk
from ase.cluster import Icosahedron

import stdask

STDASK = (sys.executable, "-m", "stdask")
WANG_TETER = '[method]\nname = "wang-teter"'
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory: int
    """The largest resident memory of all processes together."""
    printed: str


def rattled_aluminium(cells: int) -> Atoms:
    atoms = bulk("Al", a=4.05, cubic=True).repeat(cells)
    atoms.rattle(0.05, seed=1)
    return atoms


def icosahedron(shells: int) -> Atoms:
    atoms = Icosahedron("Al", shells, latticeconstant=4.05)
    atoms.cell = [0, 0, 0]
    return atoms


def write_input(folder: Path, atoms: Atoms, points: int | None = None, more: str = "") -> Path:
    """Write an input with the defaults, and if given a cubic grid of `points` per edge."""
    path = folder / f"al{len(atoms)}.toml"
    atoms.write(path.with_suffix(".xyz"))
    grid = f"[grid]\nshape = {[points] * 3}\n" if points else ""
    path.write_text(f'[system]\nstructure = "{path.stem}.xyz"\n{more}\n{grid}')
    return path


def measure(command: Sequence[object], cores: int | None = None, status: int = 0) -> Cost:
    """Run a command, on the first `cores` cores if given, and return its time and memory."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    start, memory = time.perf_counter(), 0
    with psutil.Popen(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=partial(os.sched_setaffinity, 0, allowed),
    ) as run:
        for look in count():
            with suppress(psutil.NoSuchProcess):
                if look % 10 == 0:  # searching all processes takes time from the run
                    family = [run, *run.children(recursive=True)]
                memory = max(memory, sum(process.memory_info().rss for process in family))
            with suppress(subprocess.TimeoutExpired):
                printed, _ = run.communicate(timeout=0.1)
                break
    if run.returncode != status:
        sys.exit(f"{run.args} ended with status {run.returncode}:\n{printed}")
    return Cost(time.perf_counter() - start, memory, printed)


def warm_up(folder: Path, tables: str = "") -> None:
    """Fill Numba's cache, Python's bytecode and the file cache by a small run."""
    # As pip does when it installs. Python would not, under PYTHONDONTWRITEBYTECODE.
    compileall.compile_dir(Path(stdask.__file__).parent, quiet=1)
    measure([*STDASK, "run", write_input(folder, rattled_aluminium(2), more=tables), "--overwrite"])
