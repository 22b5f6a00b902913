"""The part of a grid that is exported."""

import re
from dataclasses import dataclass
from itertools import compress

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.errors import InputError
from stdask.system.grid import Grid
from stdask.words import by


@dataclass(frozen=True, eq=False)
class GridWindow:
    """The points that an export holds: every nth point of a region of the stored grid."""

    grid: Grid
    """The grid that the exported points form."""
    indices: tuple[range, ...]
    is_whole: bool

    @classmethod
    def of(cls, grid: Grid, region: str | None, stride: int) -> "GridWindow":
        parts = _parse_region(region, grid.shape) if region else [slice(0, n) for n in grid.shape]
        indices = tuple(range(part.start, part.stop, stride) for part in parts)
        is_whole = all(part == slice(0, n) for part, n in zip(parts, grid.shape, strict=True))
        pbc = tuple(periodic and is_whole for periodic in grid.pbc)
        periods = list(compress(grid.shape, pbc))
        if any(n % stride for n in periods):
            fitting = [s for s in range(1, min(grid.shape)) if not any(n % s for n in periods)]
            raise InputError(
                f"--stride {stride} does not divide the periodic grid of {by(grid.shape)} points, "
                f"and would change the cell; these do: {', '.join(map(str, fitting))}"
            )
        shape = tuple(map(len, indices))
        if min(shape) < 2:
            raise InputError(f"--region and --stride leave only {by(shape)} points")
        cell = grid.steps * stride * np.array(shape)[:, None]
        origin = grid.origin + np.array([part.start for part in parts]) @ grid.steps
        return cls(Grid(cell, shape, pbc, origin), indices, is_whole)

    def region(self, axis: int, first: int, stop: int) -> Region:
        """The slices of the stored grid that hold the window's planes `first` to `stop`."""
        chosen = (r[first:stop] if index == axis else r for index, r in enumerate(self.indices))
        return tuple(slice(r.start, r.stop, r.step) for r in chosen)

    def holds(self, positions: Array) -> Array:
        if self.is_whole:
            return np.ones(len(positions), bool)
        fractions = (positions - self.grid.origin) @ np.linalg.inv(self.grid.cell) + 1e-9
        return ((fractions >= 0) & (fractions < 1)).all(axis=1)


def _parse_region(text: str, shape: Shape) -> list[slice]:
    matches = [re.fullmatch(r"\s*([0-9]*)\s*:\s*([0-9]*)\s*", part) for part in text.split(",")]
    if len(matches) != len(shape) or not all(matches):
        raise InputError(f"--region: must be ranges of points such as 0:40,:,10:30, not {text!r}")
    parts = [
        slice(int(match[1] or 0), int(match[2] or length))
        for match, length in zip(filter(None, matches), shape, strict=True)
    ]
    if not all(part.start < part.stop <= n for part, n in zip(parts, shape, strict=True)):
        raise InputError(f"--region: {text} is empty, or beyond the grid of {by(shape)} points")
    return parts
