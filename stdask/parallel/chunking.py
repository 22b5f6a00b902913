"""Choosing the chunks: few and large, so that halos cost little, but enough for the cores."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stdask.arrays import Array, Shape
from stdask.parallel.halo import merge_wrapping_axes
from stdask.parallel.layout import Layout
from stdask.parallel.resources import Cores
from stdask.system.grid import Grid

# The most grid points that a thread's task may hold, as a chunk with its halo or a chunk alone.
# A larger chunk dilutes its halo, but without a halo it would only take more memory.
_WINDOW_POINTS_PER_THREAD, _PLAIN_POINTS_PER_THREAD = 20_000_000, 10_000_000
# Bytes per grid point. A task needs about 60, and must leave room for the fields that are kept.
_MEMORY_PER_WINDOW_POINT = 200
# Scheduling one chunk's tasks takes as long as the work on this many grid points.
_TASK_POINTS = 100_000
# One thread schedules all chunks, or under MPI one per worker. Beyond this many, cores wait for it.
_PROMPT_CHUNKS = 4
# Stencils and the atoms' spheres reach about this many points beyond a chunk.
_MARGIN = 8
_THINNEST_PENCIL = 32  # points across a chunk of whole lines, below which its margins dominate


def choose_layout(grid: Grid, depths: Sequence[int], cores: Cores) -> Layout:
    """Cut the grid into chunks for single threads, and into larger blocks for teams of threads.

    `depths` are the halo's, in points along each axis. Without a halo there is no need for blocks.
    """
    if cores.team == 1 or not any(depths):
        return Layout.regular(grid.shape, choose_chunk(grid, depths, cores))
    blocks = Layout.regular(grid.shape, choose_chunk(grid, depths, cores.teams, cores.team))
    *across, along = grid.shape
    chunks = Layout.regular(grid.shape, choose_chunk(grid, [_MARGIN] * grid.dimension, cores))
    if across and math.prod(length / _THINNEST_PENCIL for length in across) >= len(chunks):
        # Whole lines along the last axis save the Poisson solve two of its transposes.
        margins = [*[_MARGIN] * len(across), along]
        chunks = Layout.regular(grid.shape, choose_chunk(grid, margins, cores))
    return replace(chunks, blocks=blocks)


def choose_chunk(grid: Grid, depths: Sequence[int], on: Cores, team: int = 1) -> Shape:
    """The chunk shape with the shortest predicted time, among those whose tasks fit into memory."""
    cores = on.count
    per_thread = _WINDOW_POINTS_PER_THREAD if any(depths) else _PLAIN_POINTS_PER_THREAD
    largest_window = window_points = per_thread * team
    if on.memory:
        window_points = min(window_points, on.memory // (cores * _MEMORY_PER_WINDOW_POINT) + 1)
    most = math.ceil(4 * (cores + grid.size / window_points))
    counts = np.ix_(*(_worthwhile_counts(length, most) for length in grid.shape))
    work, window, cuts = np.array(1.0), np.array(1.0), np.array(1.0)
    for axis, (count, length, depth) in enumerate(zip(counts, grid.shape, depths, strict=True)):
        chunk = -(-length // count)
        with_halo = np.minimum(chunk + 2 * depth, length)
        # The halo is shed as the convolutions go, unless it closes round a periodic axis.
        closed = grid.pbc[axis] & (with_halo == length)
        work = work * np.where(closed, length, (chunk + with_halo) / 2)
        window = window * with_halo
        # A cut axis needs transposes in the Poisson solve, and a later one scatters memory more.
        cuts = cuts + (0.05 + 0.01 * axis) * (count > 1)
    chunks = np.asarray(math.prod(counts))
    scheduled = chunks / on.workers if on.mpi else chunks
    rounds, waits = np.ceil(chunks / cores), np.maximum(scheduled - _PROMPT_CHUNKS, 0)
    seconds = rounds * work * cuts + (rounds + waits) * _TASK_POINTS
    # With fewer chunks than cores, each task may have more of the memory.
    room = np.minimum(window_points * np.maximum(cores / chunks, 1), largest_window)
    allowed = window <= np.maximum(room, 2 * window.min())
    best = np.unravel_index(np.where(allowed, seconds, np.inf).argmin(), seconds.shape)
    chosen = (count.ravel()[index] for count, index in zip(counts, best, strict=True))
    return tuple(math.ceil(n / count) for n, count in zip(grid.shape, chosen, strict=True))


def density_tasks(
    layout: Layout, grid: Grid, depths: Sequence[int], cores: int, threads: int
) -> tuple[Layout, int]:
    """The layout in which the solver makes a density, and how many threads share each block.

    A process has `threads`. A user's chunks are joined only if there are no more than `cores`.
    """
    on, team = Cores(cores, threads), 1
    if layout.blocks:
        layout, team = layout.blocks, on.team
    elif any(depths) and on.teams.count < len(layout) <= cores:
        layout = Layout.regular(grid.shape, choose_chunk(grid, depths, on.teams))
    layout = merge_wrapping_axes(layout, grid, depths)
    return layout, max(team, min(threads, cores // len(layout)))


def _worthwhile_counts(length: int, most: int) -> Array:
    """The counts of equal chunks, up to `most`, that leave each chunk 8 points or more."""
    lengths = -(-length // np.arange(1, max(1, min(length // 8, most)) + 1))
    return np.unique(-(-length // lengths))
