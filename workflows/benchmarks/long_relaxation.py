"""The CPU time of a long relaxation of two atoms, and of resuming it for one more step.

    python workflows/benchmarks/long_relaxation.py [STEPS ...]

Its limit on the forces cannot be met, and its loops are so cheap that the bookkeeping shows.
"""

import resource
import sys
import tempfile
from pathlib import Path

from ase.build import bulk
from common import STDASK, WANG_TETER, measure, write_input

OUT_OF_STEPS = 3


def relax(folder: Path, steps: int, flag: str) -> tuple[float, int]:
    """The CPU seconds and the peak bytes that a relaxation takes to reach step `steps`."""
    atoms = bulk("Al", a=4.05).repeat((2, 1, 1))
    atoms.rattle(0.1, seed=1)
    tables = f"{WANG_TETER}\n[relax]\nmax_force = 1e-15\nmax_steps = {steps}"
    command = [*STDASK, "relax", write_input(folder, atoms, more=tables), flag]
    command += ["--threads", "1"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    memory = measure(command, status=OUT_OF_STEPS).memory
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, memory


def main() -> None:
    print("steps  seconds  ms per step  MB  seconds to resume")
    with tempfile.TemporaryDirectory() as name:
        relax(folder := Path(name), 1, "--overwrite")  # This fills Numba's cache.
        for steps in list(map(int, sys.argv[1:])) or [500, 2000]:
            seconds, memory = relax(folder, steps, "--overwrite")
            resuming, _ = relax(folder, steps + 1, "--resume")
            row = f"{steps:5d} {seconds:8.1f} {1e3 * seconds / steps:12.0f} {memory / 1e6:3.0f}"
            print(f"{row} {resuming:18.1f}", flush=True)


if __name__ == "__main__":
    main()
