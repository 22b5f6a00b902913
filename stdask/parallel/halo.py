"""The halo exchange: each chunk gets the points around it that its convolutions read."""

from collections.abc import Sequence
from dataclasses import dataclass

from stdask.arrays import Region
from stdask.parallel.layout import Layout
from stdask.system.grid import Grid


@dataclass(frozen=True)
class Span:
    """The points `start` to `stop` of an axis along which an array holds 0 to `length`.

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
        """The largest useful offset, for a kernel of `radius` points."""
        return int(min(radius, max(self.stop, self.length - self.start)))


def surround(region: Region, grid: Grid, depths: Sequence[int]) -> tuple[Region, tuple[Span, ...]]:
    """The window that holds a chunk and its halo, and where in that window the chunk lies."""
    window, spans = [], []
    for part, length, depth in zip(region, grid.shape, depths, strict=True):
        start, stop = part.start - depth, part.stop + depth
        wraps = grid.periodic and (stop - start >= length)
        if wraps:
            start, stop = 0, length
        elif not grid.periodic:
            start, stop = max(start, 0), min(stop, length)
        window.append(slice(start, stop))
        spans.append(Span(part.start - start, part.stop - start, stop - start, wraps))
    return tuple(window), tuple(spans)


def merge_wrapping_axes(layout: Layout, grid: Grid, depths: Sequence[int]) -> Layout:
    """Join the chunks along each axis where every one of them would compute the whole period."""
    for axis, (length, depth) in enumerate(zip(grid.shape, depths, strict=True)):
        if depth == length or (grid.periodic and max(layout.chunks[axis]) + 2 * depth >= length):
            layout = layout.with_axis(axis, (length,))
    return layout
