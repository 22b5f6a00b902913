"""What an iteration costs Dask's scheduler and the driver under MPI, by workers and by chunks.

The workers outnumber the cores, so the figures are processor seconds, and not the clock's.
The grid is the same for 8 chunks and for 216. With --basis there is a core of atomic orbitals for
each water molecule instead, and 8 or 216 of these.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
from ase.build import molecule
from common import MPIEXEC, rattled_aluminium
from distributed import Scheduler

from stdask.input.input_file import load_settings
from stdask.job.run import Observer, Run
from stdask.parallel.mpi import MpiOptions, mpi_cluster
from stdask.parallel.phases import MpiCluster
from stdask.scf.state import Record
from stdask.setup.resolve import resolve

CELLS, POINTS, ITERATIONS = 4, 48, 6


class Meter(Observer):
    def __init__(self, cluster: MpiCluster) -> None:
        self.client, self.readings = cluster.client, []

    def iterated(self, number: int, record: Record) -> None:
        self.readings.append((*self.client.run_on_scheduler(_reading), time.process_time()))


def _reading(dask_scheduler: Scheduler) -> tuple[int, float]:
    return dask_scheduler.n_tasks, time.process_time()


def aluminium(along: int) -> dict[str, dict[str, object]]:
    return {
        "system": {"structure": rattled_aluminium(CELLS)},
        "grid": {"shape": [POINTS] * 3, "chunks": [POINTS // along] * 3},
        "method": {"halo": 2},
    }


def water(along: int) -> dict[str, dict[str, object]]:
    unit = molecule("H2O", cell=[3.1] * 3, pbc=True)
    method = {"name": "kohn-sham", "basis": "dzp", "cutoff": 20, "fragment": 5.9, "halo": 5}
    return {"system": {"structure": unit.repeat(along)}, "method": method}


def drive(tables_of: Callable[[int], dict[str, dict[str, object]]]) -> None:
    with mpi_cluster(MpiOptions(threads=1)) as started:
        cluster = started()
        start = cluster.client.run_on_scheduler(time.process_time)
        cluster.least_loop_points = 1 << 9  # so that the preconditioner is shared, as at scale
        row, sums = f"{cluster.cores:7}{start:9.2f}", []
        for along in (2, 6):
            tables = tables_of(along) | {"scf": {"tolerance": 1e-30, "max_iterations": ITERATIONS}}
            Run(resolve(load_settings(tables)), cluster, meter := Meter(cluster)).iterate()
            steps = np.diff(meter.readings, axis=0)
            _, scheduler, driver = np.median(steps, axis=0)
            row += f"{steps[:, 0].max() / cluster.cores:9.0f}{scheduler:11.3f}{driver:8.3f}"
            sums.append(scheduler + driver)
        print(f"{row}{sums[1] / sums[0]:7.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workers", nargs="*", type=int, default=[4, 12, 24, 48])
    parser.add_argument("--basis", action="store_true", help="water in atomic orbitals")
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.rank:
        return drive(water if arguments.basis else aluminium)
    print(f"{'8 chunks':>36}{'216 chunks':>29}")
    print(f"workers  start-up{'    tasks  scheduler  driver' * 2}  ratio", flush=True)
    for workers in arguments.workers:
        ranks = [MPIEXEC, "-n", str(workers + 2)]
        subprocess.run([*ranks, sys.executable, __file__, "--rank", *sys.argv[1:]], check=True)


if __name__ == "__main__":
    main()
