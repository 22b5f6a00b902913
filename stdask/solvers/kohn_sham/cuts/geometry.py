"""The geometry of fragments: interiors, or cores, that tile the grid, each in a periodic box."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.parallel.layout import split_evenly
from stdask.pseudopotentials.radial import smooth_step
from stdask.system.grid import Grid


@dataclass(frozen=True)
class Interval:
    """A fragment along one axis, in grid points. Its ends may lie beyond the grid.

    Both pairs of faces are soft. Cores overlap with weights that sum to one, so that the density
    and the forces have no steps. At the seam, where the box wraps, the two ends fade into each
    other; if they match, no bond is broken.
    """

    start: int
    length: int
    core_start: float = -math.inf
    core_stop: float = math.inf
    softness: int = 0
    """Half the width of a face. It is zero on an axis that stays whole."""

    @property
    def stop(self) -> int:
        return self.start + self.length

    @property
    def is_cut(self) -> bool:
        return self.softness > 0

    @property
    def window(self) -> slice:
        """The grid points that are folded into the box: its own, and its soft faces beyond."""
        return slice(self.start - self.softness, self.stop + self.softness)

    def patch(self, points: int) -> slice:
        """The points at which the core has weight, on an axis of so many `points`."""
        start = 0 if math.isinf(self.core_start) else int(self.core_start) - self.softness
        stop = points if math.isinf(self.core_stop) else int(self.core_stop) + self.softness
        return slice(start, stop)

    def presence(self, coordinates: Array) -> Array:
        """The share, from 0 to 1, with which each of these grid coordinates is in the box."""
        return self._between(self.start, self.stop, coordinates)

    def core_weight(self, coordinates: Array) -> Array:
        return self._between(self.core_start, self.core_stop, coordinates)

    def _between(self, start: float, stop: float, coordinates: Array) -> Array:
        if not self.is_cut:
            return np.ones(np.shape(coordinates))
        below_start, below_stop = (
            smooth_step((coordinates + 0.5 - face) / (2 * self.softness) + 0.5)
            for face in (start, stop)
        )
        return below_stop - below_start


@dataclass(frozen=True)
class Fragment:
    """An interior, or core, with the halo around it. A whole cell is one with no cut axis."""

    intervals: tuple[Interval, ...]

    @property
    def shape(self) -> Shape:
        return tuple(side.length for side in self.intervals)

    @property
    def is_cut(self) -> bool:
        return any(side.is_cut for side in self.intervals)

    @property
    def window(self) -> Region:
        return tuple(side.window for side in self.intervals)

    def cell(self, grid: Grid) -> Array:
        return grid.steps * np.array(self.shape)[:, None]

    def patch(self, grid: Grid) -> Region:
        return _clipped(tuple(map(Interval.patch, self.intervals, grid.shape)), grid)

    def readable(self, grid: Grid) -> Region:
        """The grid points that are folded into the box, clipped at open boundaries."""
        return _clipped(self.window, grid)

    def inside(self, grid: Grid) -> Region:
        """The grid points of the box without its soft faces, clipped at open boundaries."""
        return _clipped(tuple(slice(side.start, side.stop) for side in self.intervals), grid)

    def folded(self, values: Array, grid: Grid) -> Array:
        """`values` on the `readable` points, wrapped into the box. Open edges are continued."""
        parts = zip(self.window, self.readable(grid), strict=True)
        values = np.pad(values, [(b.start - a.start, a.stop - b.stop) for a, b in parts], "edge")
        for axis, side in enumerate(self.intervals):
            if side.is_cut:
                weights = side.presence(np.arange(side.window.start, side.window.stop))
                lines, soft = np.moveaxis(values, axis, -1) * weights, side.softness
                box = lines[..., soft:-soft]
                box[..., :soft] += lines[..., -soft:]
                box[..., -soft:] += lines[..., :soft]
                values = np.moveaxis(box, -1, axis)
        return np.ascontiguousarray(values)

    def core_weights(self, grid: Grid) -> Array:
        """The core's weight at each point of `patch`. The weights of all cores sum to one."""
        parts = zip(self.intervals, self.patch(grid), strict=True)
        axes = [side.core_weight(np.arange(part.start, part.stop)) for side, part in parts]
        return reduce(np.multiply.outer, axes)

    def weights_in_box(self, grid: Grid) -> Array:
        weights = np.zeros(self.shape)
        np.add.at(weights, self.patch_in_box(grid), self.core_weights(grid))
        return weights

    def patch_in_box(self, grid: Grid) -> tuple[Array, ...]:
        """The index that takes the points where the core has weight from an array on the box."""
        parts = zip(self.intervals, self.patch(grid), strict=True)
        return np.ix_(*((np.arange(p.start, p.stop) - s.start) % s.length for s, p in parts))


class LongBox(NamedTuple):
    """A longer box beside vacuum: its fragment's index along the axis, and its ends in points."""

    core: int
    start: int
    stop: int


@dataclass(frozen=True)
class Cut:
    """How one axis is divided: into `count` cores, each in a box of `length` points."""

    count: int
    length: int
    softness: int = 0
    outer_halo: int = 0
    """The points that a box needs beyond an open boundary, where there is only vacuum."""
    long_boxes: tuple[LongBox, ...] = ()
    """The boxes that are exceptions to `length` and `outer_halo`."""

    @property
    def lengths(self) -> list[int]:
        """The lengths of all boxes, in no order, and as if no open boundary shortened any."""
        long = [box.stop - box.start for box in self.long_boxes]
        return long + [self.length] * (self.count - len(long))

    def intervals(self, points: int, periodic: bool) -> list[Interval]:
        if self.count == 1:
            return [Interval(0, points)]
        edges, result = np.cumsum([0, *split_evenly(points, self.count)]).tolist(), []
        long = {core: (start, stop) for core, start, stop in self.long_boxes}
        for core, (first, last) in enumerate(pairwise(edges)):
            start = (first + last - self.length) // 2
            stop = start + self.length
            if not periodic:
                start, stop = max(start, -self.outer_halo), min(stop, points + self.outer_halo)
                first, last = first or -math.inf, last if last < points else math.inf
            start, stop = long.get(core, (start, stop))
            result.append(Interval(start, stop - start, first, last, self.softness))
        return result


def narrowest_halo(cuts: Sequence[Cut], grid: Grid) -> float:
    """The narrowest halo in bohr, which is infinite if no axis is cut."""
    axes = zip(cuts, grid.shape, grid.plane_spacing.tolist(), strict=True)
    widths = ((c.length - math.ceil(n / c.count)) / 2 * h for c, n, h in axes if c.count > 1)
    return min(widths, default=math.inf)


def _clipped(region: Region, grid: Grid) -> Region:
    return tuple(
        part if periodic else slice(max(part.start, 0), min(part.stop, points))
        for part, points, periodic in zip(region, grid.shape, grid.pbc, strict=True)
    )
