"""Chunked operations beside NumPy's, and the size of their graphs."""

import gc

import numpy as np
import pytest
from cases import aluminium
from hypothesis import example, given
from hypothesis import strategies as st

from stdask.input.input_file import load_settings
from stdask.job.run import Observer, solve
from stdask.parallel import resources
from stdask.parallel.coarse import coarsened, low_pass, refined
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import graph_of
from stdask.parallel.spectral import Spectrum, resample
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
    [window] = Threads(1).run(field.window((slice(start, start + length),) * array.ndim).joined())
    indices = [np.arange(start, start + length) % n for n in array.shape]
    assert np.array_equal(window, array[np.ix_(*indices)])


@given(axes)
def test_a_chunked_convolution_is_numpy_s(pairs):
    array, field = random_field(pairs)
    spectrum = Spectrum(
        Grid(np.eye(array.ndim), array.shape, True, np.zeros(array.ndim)), field.layout
    )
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

    array = coarsened(Field.from_array(wave(shape), layout), coarse, low_pass)
    small, large = Threads(1).run(array, refined(array, coarse, layout).gathered())
    assert np.abs(small - wave(coarse)).max() < 1e-4
    assert np.abs(large - wave(shape)).max() < 2e-4


@pytest.fixture
def _no_collections():
    """They take most of the time in building a large graph."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("_no_collections")
def test_tasks_grow_linearly_up_to_4096_chunks():
    def tasks_per_chunk(count):
        grid = Grid(32.0 * count * np.eye(3), (64 * count,) * 3, True, np.zeros(3))
        field = Field.generate(Layout.regular(grid.shape, (64,) * 3), np.zeros)
        spectrum = Spectrum(grid, field.layout)
        potential = spectrum.convolve(field, Field.generate(spectrum.layout, np.zeros))
        density = density_pass(potential, grid, None, [33] * 3)[0]
        coarse = (20 * count,) * 3
        smoothed = refined(coarsened(density, coarse, low_pass), coarse, field.layout)
        return len(graph_of(smoothed.blocks)) / count**3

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
