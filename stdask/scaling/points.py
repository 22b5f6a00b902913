"""From the options of `stdask scale` to the runs, or points, of its series."""

import math
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np

from stdask.errors import InputError
from stdask.scaling.request import ONCE, Point, Repeat, SeriesKind, SeriesRequest, spell_repeat
from stdask.system.grid import Grid

# A default size series starts at this many grid points: less is mostly the start-up of Python.
_LEAST_DEFAULT_GRID_POINTS = 2**17
_DEFAULT_SIZES = 4  # points of that series, each twice as large as the one before


def kind_of(request: SeriesRequest) -> SeriesKind:
    sizes_vary = len(request.repeats) > 1
    cores_vary = max(len(request.workers), len(request.threads)) > 1
    if request.kind is SeriesKind.SIZE and cores_vary:
        raise InputError(
            "--kind size keeps the cores fixed: give --workers and --threads one count"
        )
    if request.kind is SeriesKind.STRONG and sizes_vary:
        raise InputError("--kind strong keeps the system fixed: give --repeat one entry")
    if request.kind:
        return request.kind
    if cores_vary:
        return SeriesKind.WEAK if sizes_vary else SeriesKind.STRONG
    return SeriesKind.SIZE


def choose_points(request: SeriesRequest, grid: Grid, available_cores: int) -> list[Point]:
    """The points of a series, by rising cores and size. `grid` is the unrepeated input's."""
    kind = kind_of(request)
    allocations = _allocations(request, kind, available_cores)
    if kind is SeriesKind.SIZE:
        points = [replace(allocations[0], repeat=size) for size in request.repeats or _sizes(grid)]
    elif kind is SeriesKind.STRONG:
        points = [replace(point, repeat=(request.repeats or [ONCE])[0]) for point in allocations]
    else:
        points = _weak(allocations, request.repeats, grid)
    point, count = Counter(points).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"the series has repeat {spell_repeat(point.repeat)} on {point.cores} cores twice"
        )
    return sorted(points, key=lambda point: (point.cores, point.copies))


def _allocations(request: SeriesRequest, kind: SeriesKind, available: int) -> list[Point]:
    """A point for each choice of workers and threads, all still with the unrepeated system."""
    workers, threads = request.workers, request.threads

    def up_to(most: int) -> tuple[int, ...]:
        most = max(most, 1)
        doublings = (2**n for n in range((most - 1).bit_length()))
        return (most,) if kind is SeriesKind.SIZE else (*doublings, most)

    if workers or request.mpi:
        threads = threads or (1,)
        workers = workers or (up_to(available // threads[0]) if len(threads) == 1 else (1,))
    else:
        workers, threads = (0,), threads or up_to(available)
    if len(workers) != len(threads) and min(len(workers), len(threads)) > 1:
        raise InputError(
            "--workers and --threads must be equally long, unless one is a single count"
        )
    pairs = zip(*np.broadcast_arrays(workers, threads), strict=True)
    allocations = [Point(ONCE, int(processes), int(each)) for processes, each in pairs]
    if kind is not SeriesKind.SIZE and len(allocations) == 1:
        raise InputError(
            f"a {kind} series needs several core counts: give a list, as in --threads 1,2,4 or "
            "--workers 1,2,4"
        )
    return allocations


def _sizes(grid: Grid) -> list[Repeat]:
    repeats = [ONCE]
    while grid.size * math.prod(repeats[0]) < _LEAST_DEFAULT_GRID_POINTS:
        repeats = [_grown(repeats[0], 2, grid)]
    while len(repeats) < _DEFAULT_SIZES:
        repeats.append(_grown(repeats[-1], 2, grid))
    return repeats


def _weak(allocations: list[Point], repeats: tuple[Repeat, ...], grid: Grid) -> list[Point]:
    if len(repeats) <= 1:
        # A core count that is no multiple of the least is rounded here, and refused below.
        first, least = (repeats or [ONCE])[0], min(point.cores for point in allocations)
        repeats = tuple(_grown(first, point.cores // least, grid) for point in allocations)
    if len(repeats) != len(allocations):
        raise InputError(f"--repeat has {len(repeats)} entries for {len(allocations)} core counts")
    points = [replace(point, repeat=size) for point, size in zip(allocations, repeats, strict=True)]
    if len({Fraction(point.copies, point.cores) for point in points}) > 1:
        shares = ", ".join(f"{point.copies} on {point.cores}" for point in points)
        raise InputError(
            f"a weak series needs the same copies per core at each point, but has {shares}; "
            "give --repeat a fitting entry for each core count"
        )
    return points


def _grown(repeat: Repeat, factor: int, grid: Grid) -> Repeat:
    """A repeat with `factor` times as many copies, in a cell about as compact as can be."""
    counts, lengths = list(repeat), np.resize(grid.spacing * grid.shape, 3).round(6)
    for prime in reversed(_prime_factors(factor)):
        counts[int(np.argmin(lengths * counts))] *= prime
    return tuple(counts)


def _prime_factors(number: int) -> list[int]:
    for divisor in range(2, math.isqrt(number) + 1):
        if number % divisor == 0:
            return [divisor, *_prime_factors(number // divisor)]
    return [number] if number > 1 else []
