"""The memory and time that `stdask plan` predicts, beside what `stdask run` then takes.

A case is SYSTEM-SIZE-TEAM. The system is rattled aluminium of SIZE³ cubic cells, `coarse` at 12
points per cell, `cut` the same in many small chunks, or `bulk` on the default grid; or an `open`
icosahedron of SIZE shells. The team is so many threads, as in t2, local workers, as in w2, or MPI
workers, as in m2.
"""

import argparse
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr
from common import (
    MPIEXEC,
    STDASK,
    Cost,
    icosahedron,
    measure,
    rattled_aluminium,
    warm_up,
    write_input,
)
from scipy.optimize import nnls

from stdask.input.input_file import load_settings
from stdask.job.planning import cost
from stdask.job.planning.plan import plan
from stdask.parallel.resources import Cores, allowed_memory
from stdask.setup.resolve import resolve

FITTED = [
    *("coarse-4-t1", "coarse-10-t1", "coarse-20-t1", "coarse-14-t2", "coarse-26-t2"),
    *("coarse-6-w2", "coarse-14-w2", "bulk-8-t1", "bulk-14-t2"),
    *("open-4-t1", "open-8-t2", "cut-10-w2", "cut-10-t1"),
    *("coarse-6-m2", "coarse-20-m2", "open-6-m2", "cut-10-m2"),
]
HELD_OUT = ["coarse-22-t2", "bulk-12-t1", "bulk-16-m2", "open-11-t2"]
# These are not fitted. Some grow in step with the grid in all cases, or show only at sizes beyond
# them, and are counted or profiled. scheduling.py measures a worker's. The last two are assumed.
KEPT_BYTES = ("atom", "point", "history_point", "traded_point", "solver_byte")
KEPT_SECONDS = (
    *("atom", "solver_second", "traded_byte", "driver_atom", "solver_task"),
    *("enlisted_worker", "worker_iteration", "network_byte", "stored_byte"),
)


def run_case(case: str, folder: Path) -> tuple[cost.Workload, Cost]:
    system, size, team = case.split("-")
    atoms = (icosahedron if system == "open" else rattled_aluminium)(int(size))
    path = write_input(folder, atoms, 12 * int(size) if system in ("coarse", "cut") else None)
    if system == "cut":
        path.write_text(path.read_text() + "chunks = [20, 20, 30]\n[method]\nhalo = 4\n")
    kind, count = team[0], int(team[1:])
    cores = Cores(count, count if kind == "t" else 1, allowed_memory(), mpi=kind == "m")
    needs = plan(resolve(load_settings(path)), cores)
    command = [*STDASK, "run", path, "--overwrite", "--threads", cores.threads]
    if kind == "m":
        command = [MPIEXEC, "-n", count + 2, *command, "--mpi"]
    run = measure([*command, *(["--workers", count] if kind == "w" else [])])
    iterations = xr.open_zarr(path.with_suffix(".zarr")).iterations
    print(
        f"{case:<14}{len(atoms):7}{iterations:11}{needs.peak_memory / 1e6:11.0f}"
        f"{run.memory / 1e6:10.0f}{needs.seconds:10.1f}{run.seconds:9.1f}",
        flush=True,
    )
    return needs.work, run


def fit(
    old: dict[str, float],
    kept: tuple[str, ...],
    features: Iterable[dict[str, float]],
    measured: list[float],
) -> dict[str, float]:
    """The non-negative constants that minimise the relative errors. Those in `kept` stay."""
    rows = np.array([[row[name] for name in old] for row in features]) / np.c_[measured]
    # A feature that no case has, such as another solver's, keeps its constant too.
    constants, free = np.array(list(old.values())), ~np.isin(list(old), kept) & rows.any(axis=0)
    scale, rest = rows[:, free].max(axis=0), 1 - rows[:, ~free] @ constants[~free]
    constants[free] = nnls(rows[:, free] / scale, rest)[0] / scale
    return {name: float(f"{value:.2g}") for name, value in zip(old, constants, strict=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: {' '.join(HELD_OUT)}")
    parser.add_argument("--fit", action="store_true", help="run other cases, and fit constants")
    arguments = parser.parse_args()
    cases = arguments.cases or (FITTED if arguments.fit else HELD_OUT)
    print(f"{'case':<14}  atoms iterations  plan / MB  run / MB  plan / s  run / s")
    with tempfile.TemporaryDirectory() as name:
        warm_up(Path(name))
        works, runs = zip(*(run_case(case, Path(name)) for case in cases), strict=True)
    if arguments.fit:
        memories, seconds = [run.memory for run in runs], [run.seconds for run in runs]
        print("BYTES =", fit(cost.BYTES, KEPT_BYTES, map(cost.memory_features, works), memories))
        print("SECONDS =", fit(cost.SECONDS, KEPT_SECONDS, map(cost.time_features, works), seconds))


if __name__ == "__main__":
    main()
