"""The halo exchange: each chunk gets the points around it that its convolutions read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from stdask.arrays import Region
from stdask.parallel.field import Field, Tiles
from stdask.parallel.layout import Layout
from stdask.parallel.tiles import Windows
from stdask.system.grid import Grid


@dataclass(frozen=True)
class Span:
    """The points from `start` to `stop`, along one axis of an array that has `length` points.

    Beyond its ends the array repeats if it `wraps`, and otherwise keeps its edge values.
    """

    start: int
    stop: int
    length: int
    wraps: bool

    def widened(self, margin: int) -> "Span":
        """The span that a later convolution of reach `margin` reads."""
        if self.wraps:
            return Span(0, self.length, self.length, True)
        return Span(self.start - margin, self.stop + margin, self.length, False)

    def within(self, outer: "Span") -> "Span":
        """The same points, in an array that holds the points of `outer`."""
        shift = outer.start
        return Span(self.start - shift, self.stop - shift, outer.stop - shift, self.wraps)

    def reach(self, radius: float) -> int:
        """How many points a kernel of `radius` reaches, cut off where it has left the array."""
        return int(min(radius, max(self.stop, self.length - self.start)))


def surround(region: Region, grid: Grid, depths: Sequence[int]) -> tuple[Region, tuple[Span, ...]]:
    """The window that holds a chunk and its halo, and where in that window the chunk lies."""
    axes = zip(region, grid.shape, depths, grid.pbc, strict=True)
    window, spans = zip(*(_surround(*axis) for axis in axes), strict=True)
    return window, spans


def halo_windows(layout: Layout, grid: Grid, depths: Sequence[int]) -> Windows:
    """The window of each chunk with its halo, as `surround` gives it."""
    axes = list(zip(grid.shape, depths, grid.pbc, strict=True))
    return Windows.of(layout, lambda axis, part: _surround(part, *axes[axis])[0])


def _surround(part: slice, length: int, depth: int, periodic: bool) -> tuple[slice, Span]:
    start, stop = part.start - depth, part.stop + depth
    wraps = periodic and (stop - start >= length)
    if wraps:
        start, stop = 0, length
    elif not periodic:
        start, stop = max(start, 0), min(stop, length)
    return slice(start, stop), Span(part.start - start, part.stop - start, stop - start, wraps)


def merge_wrapping_axes(layout: Layout, grid: Grid, depths: Sequence[int]) -> Layout:
    """Join the chunks along each axis where every one of them would compute the whole period."""
    for axis, (length, depth) in enumerate(zip(grid.shape, depths, strict=True)):
        if depth == length or (grid.pbc[axis] and max(layout.chunks[axis]) + 2 * depth >= length):
            layout = layout.with_axis(axis, (length,))
    return layout


def neighbours(field: Field, layout: Layout, grid: Grid, radius: float) -> Tiles:
    """An argument that gives each chunk the whole blocks of all chunks within `radius`, each once.

    The blocks may be anything; `layout` says where on the grid their chunks lie.
    """

    def crossed(axis: int, chunk: slice) -> slice:
        edges, count = layout.edges[axis], layout.counts[axis]
        reach = math.ceil(radius / grid.plane_spacing[axis])
        start, stop = edges[chunk.start] - reach, edges[chunk.stop] + reach + 1
        if not grid.pbc[axis]:
            start, stop = max(start, 0), min(stop, edges[-1])
        numbers = [number for number, _ in layout.segments(axis, slice(start, stop))]
        return slice(numbers[0], numbers[0] + min(len(numbers), count))

    points = Layout.regular(layout.counts, [1] * len(layout.counts))
    return Tiles(field, points, Windows.of(points, crossed))
