"""Choosing the chunks: few and large, so that halos cost little, but enough for the cores."""

import math
from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array, Shape
from stdask.parallel.halo import merge_wrapping_axes
from stdask.parallel.layout import Layout
from stdask.system.grid import Grid

_MAX_WINDOW_POINTS = 20_000_000
# A task needs about 60 bytes per point, and must leave room for the fields that are kept.
_MEMORY_PER_WINDOW_POINT = 200
# What scheduling one chunk's tasks costs, in grid points' worth of work.
_TASK_POINTS = 100_000
# One thread schedules all chunks. Beyond this many, the cores wait for it.
_PROMPT_CHUNKS = 4
# More threads than this would wait for each other, and for the memory, on one block.
_MOST_THREADS = 16


def choose_chunk(grid: Grid, depths: Sequence[int], cores: int, memory: int | None = None) -> Shape:
    """The chunk that ends a pass soonest, among those whose tasks fit into `memory` bytes."""
    window_points = _MAX_WINDOW_POINTS
    if memory:
        window_points = min(window_points, memory // (cores * _MEMORY_PER_WINDOW_POINT) + 1)
    most = math.ceil(4 * (cores + grid.size / window_points))
    counts = np.ix_(*(_worthwhile_counts(length, most) for length in grid.shape))
    work, window, cuts = np.array(1.0), np.array(1.0), np.array(1.0)
    for axis, (count, length, depth) in enumerate(zip(counts, grid.shape, depths, strict=True)):
        chunk = -(-length // count)
        with_halo = np.minimum(chunk + 2 * depth, length)
        # The halo is shed as the convolutions go, unless it closes round a periodic axis.
        closed = grid.periodic & (with_halo == length)
        work = work * np.where(closed, length, (chunk + with_halo) / 2)
        window = window * with_halo
        # A cut axis needs transposes in the Poisson solve, and a later one scatters memory more.
        cuts = cuts + (0.05 + 0.01 * axis) * (count > 1)
    chunks = np.asarray(math.prod(counts))
    rounds, waits = np.ceil(chunks / cores), np.maximum(chunks - _PROMPT_CHUNKS, 0)
    seconds = rounds * work * cuts + (rounds + waits) * _TASK_POINTS
    # With fewer chunks than cores, each task may have more of the memory.
    room = np.minimum(window_points * np.maximum(cores / chunks, 1), _MAX_WINDOW_POINTS)
    allowed = window <= np.maximum(room, 2 * window.min())
    best = np.unravel_index(np.where(allowed, seconds, np.inf).argmin(), seconds.shape)
    chosen = (count.ravel()[index] for count, index in zip(counts, best, strict=True))
    return tuple(
        math.ceil(length / count) for length, count in zip(grid.shape, chosen, strict=True)
    )


def density_tasks(
    layout: Layout, grid: Grid, depths: Sequence[int], cores: int, threads: int
) -> tuple[Layout, int]:
    """The blocks of a density pass, and the threads of each, for processes of so many `threads`.

    Where each core has one chunk at most, a process joins its chunks, and saves their halos.
    """
    teams = cores // threads * math.ceil(threads / _MOST_THREADS)
    if any(depths) and teams < len(layout) <= cores:
        layout = Layout.regular(grid.shape, choose_chunk(grid, depths, teams))
    layout = merge_wrapping_axes(layout, grid, depths)
    return layout, max(1, min(threads, cores // len(layout)))


def _worthwhile_counts(length: int, most: int) -> Array:
    """The numbers of chunks that equal chunks can give, none thinner than eight points."""
    lengths = -(-length // np.arange(1, max(1, min(length // 8, most)) + 1))
    return np.unique(-(-length // lengths))
