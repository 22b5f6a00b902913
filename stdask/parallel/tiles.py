"""Windows of a chunked grid, and the tiles, or parts of blocks, from which they are put together.

Halos, transposes and sums of patches all use them. Windows are products of intervals, so a worker
finds its own tiles from a short table for each axis, and never looks at other workers' tiles.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count, pairwise, product
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.parallel.layout import Layout, number_of, position_of
from stdask.parallel.threads import in_blocks, threads_for


@dataclass(frozen=True)
class Windows:
    """Regions that may overlap or wrap round the grid: all products of one interval per axis."""

    intervals: tuple[tuple[tuple[int, int], ...], ...]

    @classmethod
    def of(cls, layout: Layout, change: Callable[[int, slice], slice] | None = None) -> "Windows":
        """A window for each chunk: its region, changed by `change(axis, part)` if given."""

        def interval(axis: int, part: slice) -> tuple[int, int]:
            part = change(axis, part) if change else part
            return part.start, part.stop

        axes = enumerate(map(pairwise, layout.edges))
        return cls(tuple(tuple(interval(a, slice(*pair)) for pair in pairs) for a, pairs in axes))

    @classmethod
    def single(cls, region: Region) -> "Windows":
        return cls.of_regions([region], [1] * len(region))

    @classmethod
    def of_regions(cls, regions: Sequence[Region], counts: Sequence[int]) -> "Windows":
        """The windows that `regions` lists in C order, with `counts` of them along each axis."""
        intervals = []
        for axis, length in enumerate(counts):
            parts = (region[axis] for region in regions[:: math.prod(counts[axis + 1 :])][:length])
            intervals.append(tuple((part.start, part.stop) for part in parts))
        return cls(tuple(intervals))

    @property
    def layout(self) -> Layout:
        """The layout whose chunks are the windows, laid side by side."""
        return Layout(tuple(tuple(stop - start for start, stop in on) for on in self.intervals))


class Tile(NamedTuple):
    """A piece of an array: the slices `part` of block `source` go to `place` in block `target`."""

    key: tuple[int, ...]
    source: int
    part: Region | None
    """The slices of the source block, or None if the tile is that whole block."""
    target: int
    place: Region

    @property
    def points(self) -> int:
        return math.prod(part.stop - part.start for part in self.place)


class _Crossing(NamedTuple):
    """The extent of a tile along one axis."""

    serial: int
    source: int
    part: slice
    target: int
    place: slice


@dataclass(frozen=True, eq=False)
class Tiling:
    """How the blocks of one layout are made of the blocks of another."""

    sources: Layout
    targets: Layout
    by_source: list[list[list[_Crossing]]]
    by_target: list[list[list[_Crossing]]]
    """The crossings by axis, then by the target block's position along it. `by_source` is alike."""

    def into(self, target: int) -> Iterator[Tile]:
        return self._tiles(self.by_target, position_of(target, self.targets.counts))

    def out_of(self, source: int) -> Iterator[Tile]:
        return self._tiles(self.by_source, position_of(source, self.sources.counts))

    def _tiles(self, table: list[list[list[_Crossing]]], position: Shape) -> Iterator[Tile]:
        for crossings in product(*(axis[at] for axis, at in zip(table, position, strict=True))):
            key, source, part, target, place = zip(*crossings, strict=True)
            axes = zip(part, source, self.sources.chunks, strict=True)
            whole = all(cut.stop - cut.start == lengths[at] for cut, at, lengths in axes)
            yield Tile(
                key,
                number_of(source, self.sources.counts),
                None if whole else part,
                number_of(target, self.targets.counts),
                place,
            )


@lru_cache(maxsize=64)
def tiling(layout: Layout, windows: Windows, to_windows: bool = True) -> Tiling:
    """The tiles that lead from a layout's chunks to `windows`, or back if not `to_windows`."""
    of_chunks, of_windows, serial = [], [], count()
    for axis, intervals in enumerate(windows.intervals):
        by_chunk: list[list[_Crossing]] = [[] for _ in layout.chunks[axis]]
        by_window: list[list[_Crossing]] = [[] for _ in intervals]
        for window, interval in enumerate(intervals):
            done = 0
            for chunk, in_chunk in layout.segments(axis, slice(*interval)):
                in_window = slice(done, done + in_chunk.stop - in_chunk.start)
                done = in_window.stop
                if to_windows:
                    crossing = _Crossing(next(serial), chunk, in_chunk, window, in_window)
                else:
                    crossing = _Crossing(next(serial), window, in_window, chunk, in_chunk)
                by_chunk[chunk].append(crossing)
                by_window[window].append(crossing)
        of_chunks.append(by_chunk)
        of_windows.append(by_window)
    if to_windows:
        return Tiling(layout, windows.layout, of_chunks, of_windows)
    return Tiling(windows.layout, layout, of_windows, of_chunks)


@dataclass(frozen=True, eq=False)
class Mosaic:
    """The pieces ("tiles") from which a task puts one block together, and the place of each."""

    shape: Shape
    places: Sequence[Region]
    tiles: Sequence[Array]
    seconds: float = 0.0
    """This block's share of the time spent on fetching tiles, if that is known."""

    def joined(self, threads: int = 1) -> Array:
        if len(self.tiles) == 1:
            return self.tiles[0]
        array = np.empty(self.shape, self.tiles[0].dtype)

        def copy(some: slice) -> None:
            for place, tile in zip(self.places[some], self.tiles[some], strict=True):
                array[place] = tile

        in_blocks(copy, len(self.tiles), len(self.tiles), threads_for(array.size, threads))
        return array

    def summed(self) -> Array:
        array = np.zeros(self.shape)
        for place, tile in zip(self.places, self.tiles, strict=True):
            array[place] += tile
        return array
