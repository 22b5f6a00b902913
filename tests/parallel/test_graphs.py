"""Chunked operations beside NumPy's, and the size of their graphs."""

import gc
import operator
import threading
import time
import weakref

import numpy as np
import pytest
from ase.build import fcc100
from cases import aluminium, distance
from dask.task_spec import Task, TaskRef
from hypothesis import example, given
from hypothesis import strategies as st

from stdask.input.input_file import load_settings
from stdask.job.run import Observer, Run, solve
from stdask.parallel import chunking, resources
from stdask.parallel.cluster import DaskCluster
from stdask.parallel.coarse import coarse_layout, coarsened, low_pass, refined
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field, Own
from stdask.parallel.graph import Graph
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import new_key
from stdask.parallel.spectral import GridSpectrum, resample
from stdask.parallel.spill import Spill
from stdask.setup.resolve import resolve
from stdask.solvers.trotter.density import density_pass
from stdask.system.grid import Grid

axes = st.lists(st.tuples(st.integers(2, 13), st.integers(1, 13)), min_size=1, max_size=3)


def random_field(pairs):
    shape, chunk = zip(*pairs, strict=True)
    array = np.random.default_rng(0).normal(size=shape)
    return array, Field.from_array(array, Layout.regular(shape, chunk))


@given(axes, st.integers(-30, 30), st.integers(1, 30))
def test_a_window_wraps_round(pairs, start, length):
    array, field = random_field(pairs)
    [window] = Threads(1).run(field.window((slice(start, start + length),) * array.ndim))
    indices = [np.arange(start, start + length) % n for n in array.shape]
    assert np.array_equal(window, array[np.ix_(*indices)])


@given(axes)
def test_a_chunked_convolution_is_numpy_s(pairs):
    array, field = random_field(pairs)
    grid = Grid(np.eye(array.ndim), array.shape, (True,) * array.ndim, np.zeros(array.ndim))
    spectrum = GridSpectrum(grid, field.layout)
    multiplier = np.cos(spectrum.wave_numbers_squared((slice(None),) * array.ndim))
    convolved = spectrum.convolve(field, Field.from_array(multiplier, spectrum.layout))
    expected = np.fft.irfftn(np.fft.rfftn(array) * multiplier, array.shape, range(array.ndim))
    assert Threads(1).run(convolved.gathered())[0] == pytest.approx(expected, abs=1e-12)


@given(axes)
def test_refining_keeps_the_points_that_were_there(pairs):
    array, field = random_field(pairs)
    [finer] = Threads(1).run(resample(field, tuple(2 * n for n in array.shape)).gathered())
    assert finer[(slice(None, None, 2),) * array.ndim] == pytest.approx(array, abs=1e-12)


@given(st.lists(st.tuples(st.integers(20, 40), st.integers(3, 40)), min_size=1, max_size=3))
@example([(1500, 700), (20, 7)])
def test_long_waves_pass_through_the_coarse_grid(pairs):
    shape, chunk = zip(*pairs, strict=True)
    coarse, layout = tuple(2 * n // 3 for n in shape), Layout.regular(shape, chunk)

    def wave(counts):
        return 1 + np.sin(2 * np.pi * sum(np.ix_(*(np.arange(n) / n for n in counts))) + 0.3)

    fine = Field.from_array(wave(shape), layout)
    field = coarsened(fine, coarse_layout(layout, coarse, 1), low_pass)
    small, large = Threads(1).run(field.gathered(), refined(field, layout).gathered())
    assert np.abs(small - wave(coarse)).max() < 1e-4
    assert np.abs(large - wave(shape)).max() < 2e-4


@given(st.integers(1, 300), st.integers(1, 70))
def test_each_chunk_has_one_owner_and_the_shares_are_even(chunks, workers):
    layout = Layout.regular((chunks,), (1,))
    shares = [layout.share(worker, workers) for worker in range(workers)]
    owners = [worker for worker, share in enumerate(shares) for _ in share]
    assert owners == [layout.owner(number, workers) for number in range(chunks)]
    assert owners == [int(layout.home(number) * workers) for number in range(chunks)]
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


def test_a_team_of_threads_does_one_block_at_a_time():
    def block(threads):
        assert running.acquire(blocking=False)
        time.sleep(0.01)
        running.release()
        return threads

    running = threading.Semaphore(2)
    field = Field(Layout.regular((12,), (1,)), block, Own.THREADS, team=3)
    assert Threads(6).run(field.total()) == [36]


SMALL_SLAB = {
    "system": {"structure": fcc100("Al", (2, 2, 6), a=4.05, vacuum=5, periodic=True)},
    "grid": {"spacing": 0.6},
    "method": {"halo": 3},
    "scf": {"max_iterations": 3},
}


def test_a_chunked_preconditioner_takes_the_same_steps():
    setup = resolve(load_settings(SMALL_SLAB | {"grid": {"spacing": 0.6, "chunks": [7, 10, 30]}}))
    threads = Threads(1)
    whole = solve(setup, threads, Observer())
    threads.least_loop_points = 1
    assert distance(solve(setup, threads, Observer()), whole) < 1e-7


def test_a_shared_block_gives_what_a_chunk_of_its_size_does(monkeypatch):
    monkeypatch.setattr(chunking, "_TASK_POINTS", 1)
    monkeypatch.setattr(chunking, "_WINDOW_POINTS_PER_THREAD", 3000)
    setup, threads = resolve(load_settings(SMALL_SLAB)), Threads(4)
    layout = setup.layout(threads.resources)
    assert len(layout) > 1 < len(layout.blocks) and layout != layout.blocks
    given = {"grid": {"spacing": 0.6, "chunks": layout.blocks.largest_chunk}}
    alone = solve(resolve(load_settings(SMALL_SLAB | given)), Threads(1), Observer())
    assert distance(solve(setup, threads, Observer()), alone) < 1e-6


def test_an_iteration_is_described_in_as_many_calls_on_any_number_of_chunks():
    class Counting(Threads):
        def run(self, *fetch, **options):
            made.append(new_key(None)[1] - self.last)
            values = super().run(*fetch, **options)
            self.last = new_key(None)[1]
            return values

    counts = []
    for chunks in ([9, 9, 30], [9, 6, 10]):
        made, threads = [], Counting(1)
        threads.last = 0
        tables = SMALL_SLAB | {"grid": {"spacing": 0.6, "chunks": chunks}}
        Run(resolve(load_settings(tables)), threads, Observer()).iterate()
        counts.append(made[-4:])
    assert counts[0] == counts[1]


@pytest.fixture
def _no_collections():
    """Garbage collections would take most of the time in building a large graph."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("_no_collections")
def test_tasks_grow_linearly_up_to_4096_chunks():
    def tasks_per_chunk(count):
        grid = Grid(32.0 * count * np.eye(3), (64 * count,) * 3, (True,) * 3, np.zeros(3))
        field = Field.generate(Layout.regular(grid.shape, (64,) * 3), np.zeros)
        spectrum = GridSpectrum(grid, field.layout)
        potential = spectrum.convolve(field, Field.generate(spectrum.layout, np.zeros))
        density = density_pass(potential, field.layout, grid, None, [33] * 3)[0]
        coarse = coarse_layout(field.layout, (20 * count,) * 3, DaskCluster.least_loop_points)
        smoothed = refined(coarsened(density, coarse, low_pass), field.layout)
        return len(Graph(smoothed.blocks).tasks) / count**3

    assert tasks_per_chunk(16) < 1.25 * tasks_per_chunk(8) < 2 * tasks_per_chunk(4)


def test_the_driver_fetches_no_field_while_it_iterates():
    class Watched(Threads):
        def run(self, *fetch, **options):
            values = super().run(*fetch, **options)
            sizes.extend(np.size(getattr(value, "values", value)) for value in values)
            return values

    class Tally(Observer):
        def iterated(self, number, record):
            largest.append(max(sizes))

    sizes, largest = [], []
    solve(resolve(load_settings({"system": {"structure": aluminium(3)}})), Watched(), Tally())
    assert largest[-1] < 48**3 / 10


@pytest.mark.all_cores
def test_slurm_s_grant_limits_cores_and_memory(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "700")
    assert (Threads().cores, Threads().memory) == (1, 700 << 20)


def test_the_memory_limit_of_a_parent_cgroup_counts(tmp_path):
    for name, text in {
        "proc/self/cgroup": "0::/slurm/job/step\n",
        "sys/fs/cgroup/slurm/job/memory.max": "5000\n",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(resources.cgroup_memory_limits(tmp_path)) == [5000]


def test_a_part_of_a_block_does_not_hold_it_in_memory():
    spill, whole = Spill(room=50_000), np.arange(5000.0)
    block, array = spill.hold(whole), weakref.ref(whole)
    part = spill.compute(Task("part", operator.getitem, TaskRef("a"), slice(8, 900)), ["a"], block)
    del whole, block
    _newer = spill.hold(np.zeros(5000))
    assert array() is None
    assert np.array_equal(spill.read(part, slice(2, None)), np.arange(10.0, 900))


def test_the_heap_is_trimmed_once_when_most_blocks_are_gone(monkeypatch):
    trims = []
    monkeypatch.setattr("stdask.parallel.spill.trim_heap", lambda: trims.append(len(blocks)))
    monkeypatch.setattr("stdask.parallel.spill._WORTH_TRIMMING", 0)
    spill = Spill(room=1 << 20)
    blocks = [spill.hold(np.zeros(1000)) for _ in range(10)]
    while len(blocks) > 2:
        blocks.pop()
        spill.trim()
    assert trims == [4]
