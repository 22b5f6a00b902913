"""The coarse grid on which a block's time integral is summed.

Only the source needs the fine grid: the density holds no wave beyond the plan's bandwidth. FFTs
drop the others as they go, but only along a whole period. So a block and its halo may be taken as
one period, as in the overlap-save method. The seam then lies a halo away, and changes nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import ducc0
import numpy as np

from stdask.arrays import Array, Shape
from stdask.parallel.halo import Span
from stdask.parallel.spectral import interpolated
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.convolution import select
from stdask.solvers.trotter.node_groups import work

# An axis is coarsened only below this share of its points; else interpolating costs more.
_MOST_KEPT = 0.95


class _Axis(NamedTuple):
    """One axis of an `InnerGrid`: the points that are read, computed and kept along it."""

    read: Span
    """The points of the given potential that are read, with any padding."""
    computed: Span
    """The points among `read` at which the density is computed."""
    points: int
    """How many coarse points stand for those of `computed`."""
    block: slice
    """Where the block itself lies within `computed`."""

    @property
    def fine_points(self) -> int:
        return self.computed.stop - self.computed.start


@dataclass(frozen=True)
class InnerGrid:
    """A coarse grid that covers a block, and along some axes its halo too."""

    axes: tuple[_Axis, ...]

    @classmethod
    def fastest(cls, spans: tuple[Span, ...], plan: BlockPlan, times: Array) -> "InnerGrid":
        """The cheaper inner grid: the one without the halo, or the one with it as a period."""
        shedding, periodic = (cls.of(spans, plan, close) for close in (False, True))
        if shedding == periodic:
            return shedding
        return min(shedding, periodic, key=lambda grid: work(plan, times, grid.spans))

    @classmethod
    def of(cls, spans: tuple[Span, ...], plan: BlockPlan, close: bool) -> "InnerGrid":
        # A gradient term would see the seam from further away, and grow without bound there.
        close = close and math.isfinite(plan.halo) and not plan.airy
        steps = plan.grid.spacing.tolist()
        return cls(tuple(_axis(*axis, plan, close) for axis in zip(spans, steps, strict=True)))

    @property
    def spans(self) -> tuple[Span, ...]:
        return tuple(axis.computed for axis in self.axes)

    @property
    def shape(self) -> Shape:
        return tuple(axis.points for axis in self.axes)

    def padded(self, potential: Array) -> Array:
        return select(potential, tuple(axis.read for axis in self.axes))

    def on_block(self, values: Array, threads: int) -> Array:
        for index, axis in enumerate(self.axes):
            values = interpolated(values, index, axis.fine_points, threads)
            values = values[(slice(None),) * index + (axis.block,)]
        return np.ascontiguousarray(values)

    def sum_on_block(self, values: Array) -> float:
        """The sum of what `on_block` would give, found without interpolating the values."""
        for axis in reversed(self.axes):
            inside = np.zeros(axis.fine_points)
            inside[axis.block] = axis.fine_points / axis.points
            values = np.einsum("...i,i", values, interpolated(inside, 0, axis.points))
        return float(values)


def _axis(span: Span, step: float, plan: BlockPlan, close: bool) -> _Axis:
    points, given = span.stop - span.start, Span(0, span.length, span.length, span.wraps)
    plain = _Axis(given, span, points, slice(0, points))
    if span.wraps and (close or points == span.length):
        read = given
    elif close:
        first = span.start - int(plan.halo / step)
        period = ducc0.fft.good_size(points + 2 * (span.start - first))
        read = Span(first, first + period, span.length, False)
    else:
        return plain
    period, block = read.stop - read.start, span.within(read)
    needed = period * step * plan.bandwidth / math.pi + 2
    if needed >= _MOST_KEPT * period:
        return plain
    kept = min(period, ducc0.fft.good_size(math.ceil(needed)))
    return _Axis(read, Span(0, period, period, True), kept, slice(block.start, block.stop))
