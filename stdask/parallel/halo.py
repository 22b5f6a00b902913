"""The halo exchange: each chunk gets the points around it that its convolutions read."""

from collections.abc import Sequence

from stdask.arrays import Region
from stdask.parallel.layout import Layout
from stdask.splitting.convolution import Span
from stdask.system.grid import Grid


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
