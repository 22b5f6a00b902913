"""A driver for `mpiexec`: it runs the checks of test_mpi_phases.py, and prints what each found."""

import gc
import json
import sys
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from cases import aluminium, distance, icosahedron

from stdask.input.input_file import load_settings
from stdask.job.run import Observer, solve
from stdask.parallel import cancel, peers, share
from stdask.parallel.coarse import coarse_layout, coarsened, low_pass, refined
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field, Own, scaled_to
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.parallel.mpi import MpiOptions, mpi_cluster
from stdask.parallel.spectral import GridSpectrum, resample
from stdask.parallel.station import Station
from stdask.parallel.tiles import Windows
from stdask.setup.resolve import resolve
from stdask.system.grid import Grid

# So that three workers have a tree of two levels, and small fields make several messages.
peers._FAN_OUT, peers._MOST_IN_FLIGHT, share._MESSAGE_POINTS = 2, 2, 50


def random_calls(seed):
    """Calls of every kind, on a grid of random dimension, shape and chunks."""
    random = np.random.default_rng(seed)
    shape = tuple(map(int, random.integers(4, 15, random.integers(1, 4))))
    chunks = [random.integers(3, 12, len(shape)).tolist() for _ in range(2)]
    first, second = (Layout.regular(shape, chunk) for chunk in chunks)
    field = Field.from_array(random.uniform(size=shape), first)
    grid = Grid(np.eye(len(shape)), shape, (bool(seed % 2),) * len(shape), np.zeros(len(shape)))
    spectrum, depth = GridSpectrum(grid, first), int(random.integers(0, 40 // len(shape) ** 2))
    multiplier = Field.generate(spectrum.layout, spectrum.wave_numbers_squared)
    halos = Windows.of(second, lambda _, part: slice(part.start - depth, part.stop + depth))
    coarse = coarse_layout(first, tuple(n - 2 for n in shape), 1)
    fields = [
        spectrum.convolve(field, multiplier.map(np.cos)),
        field.windows(halos),
        refined(coarsened(field, coarse, low_pass), second),
        resample(field, tuple(n + 3 for n in shape)),
        scaled_to((field.regroup(second).map(np.add, field),), 7.0)[0],
        Field.of_blocks(second, [field.window(region) for region in second.regions]),
    ]
    calls = [result.gathered() for result in fields]
    return [*calls, total([Lazy(np.sum, call) for call in calls]), field.map(np.max).fold(max)]


def random_fields(cluster):
    errors = []
    for seed in range(12):
        results = (executor.run(*random_calls(seed)) for executor in (cluster, Threads(1)))
        for shared, alone in zip(*results, strict=True):
            errors.append(float(np.abs(shared - alone).max() / np.abs(alone).max()))
    return max(errors)


def parts_side_by_side(cluster):
    """The largest error if the first worker and the two others compute different things at once."""

    def error(workers, seed):
        results = (on.run(*random_calls(seed)) for on in (cluster.part(workers), Threads(1)))
        return max(float(np.abs(a - b).max()) for a, b in zip(*results, strict=True))

    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(error, [slice(0, 1), slice(1, 3)], [3, 4]))


def _fail_in_the_first(block, region):
    if region[0].start == 0:
        time.sleep(0.05)
        raise ZeroDivisionError
    return block


def _wait_unless_first(block, region):
    while region[0].start:
        cancel.check()
        time.sleep(0.01)
    raise ZeroDivisionError


def after_errors(cluster):
    """One worker fails while the others wait or work. Their stale messages must do no harm."""
    array = np.arange(9e4).reshape(300, 300)
    field = Field.from_array(array, Layout.regular(array.shape, (100, 300)))
    cluster.run(keep=[field])
    columns, errors = Layout.regular(array.shape, (300, 100)), 0
    for function in (_fail_in_the_first, _wait_unless_first):
        try:
            cluster.run(keep=[field.map(function, Own.REGION).regroup(columns)])
        except ZeroDivisionError:
            errors += 1
    [negative] = cluster.run(field.map(np.negative).regroup(columns).gathered())
    return errors == 2 and np.array_equal(negative, -array)


def kept_counts(cluster):
    def count():
        cluster.run()
        return sum(cluster.client.run(lambda: len(Station.current.kept)).values())

    gc.collect()
    gc.disable()
    counts, field = [count()], Field.generate(Layout.regular((9,), (1,)), lambda _: np.zeros(1))
    for _ in range(3):
        field = field.map(np.add, 1)
        cluster.run(keep=[field])
        counts.append(count())
    del field
    gc.enable()
    return [later - counts[0] for later in [*counts[1:], count()]]


def _solved(tables, executor, observer=None):
    return solve(resolve(load_settings(tables)), executor, observer or Observer())


def _beside_threads(cluster, tables):
    shared, alone = (_solved(tables, executor) for executor in (cluster, Threads(1)))
    differences = {"distance": distance(shared, alone), "energy": abs(shared.energy - alone.energy)}
    if "forces" in shared:
        differences["forces"] = float(abs(shared.forces - alone.forces).max())
        differences["stress"] = float(np.abs(np.subtract(shared.stress, alone.stress)).max())
    return differences


def crystal_with_spin_and_gradients(cluster):
    tables = {
        "system": {"structure": aluminium((2, 1, 1)), "spin": True, "magnetization": 1},
        "grid": {"shape": [24, 12, 12], "chunks": [7, 6, 12]},
        "interaction": {"xc": "pbe"},
        "method": {"halo": 4, "smearing": 0.02},
        "scf": {"max_iterations": 3},
    }
    return _beside_threads(cluster, tables)


def open_cluster(cluster):
    tables = {
        "system": {"structure": icosahedron(2), "vacuum": 3},
        "grid": {"spacing": 0.7, "chunks": [12, 14, 16]},
        "method": {"halo": 3, "smearing": 0.02},
        "scf": {"max_iterations": 3},
    }
    return _beside_threads(cluster, tables)


def fragments_with_forces(cluster):
    tables = {
        "system": {"structure": aluminium((3, 1, 1))},
        "grid": {"chunks": [16, 8, 16]},
        "method": {"name": "kohn-sham", "cutoff": 3, "kpoints": [1, 2, 1], "halo": 4}
        | {"fragment": [7.7, "inf", "inf"]},
        "scf": {"tolerance": 1e-4},
    }
    return _beside_threads(cluster, tables)


def tasks_per_iteration(cluster):
    class Counter(Observer):
        def iterated(self, number, record):
            totals.append(cluster.client.run_on_scheduler(_tasks_so_far))

    counts = {}
    for edge in (12, 6):
        tables = {
            "system": {"structure": aluminium(2)},
            "grid": {"shape": [24] * 3, "chunks": [edge] * 3},
            "method": {"halo": 2},
            "scf": {"max_iterations": 2},
        }
        totals = []
        _solved(tables, cluster, Counter())
        counts[(24 // edge) ** 3] = int(np.diff(totals).max())
    return counts


def _tasks_so_far(dask_scheduler):
    return dask_scheduler.n_tasks


CHECKS = (
    random_fields,
    kept_counts,
    crystal_with_spin_and_gradients,
    open_cluster,
    fragments_with_forces,
    tasks_per_iteration,
    parts_side_by_side,
    after_errors,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    findings = {}
    with mpi_cluster(MpiOptions(threads=2)) as started:
        cluster = started()
        cluster.least_loop_points = 1  # even these small preconditioners are shared
        for check in CHECKS:
            try:
                findings[check.__name__] = check(cluster)
            except Exception:
                traceback.print_exc()
    Path(sys.argv[1]).write_text(json.dumps(findings))
