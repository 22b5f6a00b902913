"""From the options of `stdask plot` to its figure."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.values import flag_choice
from stdask.view import profiles
from stdask.view.pictures import Units, draw_curve, draw_plane
from stdask.view.stored import StoredField

# Atoms within this many bohr of a plane or a line are drawn on it.
_NEARNESS = 1.0
_KINDS = {"axis": ("slice", "line", "planar"), "at": ("slice", "line", "radial"), "to": ("line",)}


@dataclass(frozen=True)
class PlotRequest:
    """The picture of a field that the flags of `stdask plot` ask for."""

    kind: str | None
    axis: str | None
    at: str | None
    to: str | None
    units: Units

    def draw(self, stored: StoredField) -> Figure:
        dimension = stored.grid.dimension
        kind = self.kind or ("slice" if dimension > 1 else "planar")
        for option, kinds in _KINDS.items():
            if getattr(self, option) and kind not in kinds:
                raise InputError(f"--{option} has no meaning for --kind {kind}")
        at = self._point("at", stored)
        center = profiles.center_of(stored) if at is None else at
        if kind == "radial":
            curve = profiles.radial_average(stored, center)
            return draw_curve(stored, curve, f"distance from {self._spelt(center)}", self.units)
        if kind == "planar":
            is_slab = stored.grid.boundary == "slab"
            usual = stored.grid.pbc.index(False) if is_slab else dimension - 1
            axis = self._axis(dimension, default=usual)
            label = "xyz"[axis] if stored.grid.orthogonal else f"height along {'abc'[axis]}"
            return draw_curve(stored, profiles.planar_average(stored, axis), label, self.units)
        if at is None:  # An orbital is cut at its peak, for a plane through atoms may be its node.
            at = profiles.peak(stored) if stored.level else profiles.nearest_atom(stored, center)
        return self._slice(stored, at) if kind == "slice" else self._line(stored, at)

    def _slice(self, stored: StoredField, through: Array) -> Figure:
        dimension, axis = stored.grid.dimension, None
        if dimension == 1:
            raise InputError("a 1D result has no slice; leave out --kind")
        if dimension == 3:
            by_signs = stored.is_orbital and not self.axis
            usual = _across_both_signs(stored, through) if by_signs else _most_telling_axis(stored)
            axis = self._axis(3, default=usual)
        plane = profiles.plane(stored, axis, through, _NEARNESS)
        return draw_plane(stored, plane, None if axis is None else "xyz"[axis], self.units)

    def _line(self, stored: StoredField, start: Array) -> Figure:
        grid, end = stored.grid, self._point("to", stored)
        if end is None:
            axis = self._axis(grid.dimension, default=0)
            index = ((start - grid.origin) @ np.linalg.inv(grid.steps))[axis]
            start = start - index * grid.steps[axis]
            end = start + (grid.shape[axis] - (not grid.pbc[axis])) * grid.steps[axis]
        if np.allclose(start, end):
            raise InputError("--to: the line has no length")
        label = f"distance from {self._spelt(start)} towards {self._spelt(end)}"
        return draw_curve(stored, profiles.line(stored, start, end, _NEARNESS), label, self.units)

    def _axis(self, dimension: int, default: int) -> int:
        names = (*"xyz"[:dimension], *"abc"[:dimension])
        if not self.axis:
            return default
        return names.index(flag_choice("--axis", self.axis, names)) % dimension

    def _point(self, option: str, stored: StoredField) -> Array | None:
        text, grid = getattr(self, option), stored.grid
        if text is None:
            return None
        try:
            point = np.array([float(word) for word in text.split(",")]) / self.units.per_bohr
        except ValueError:
            point = np.zeros(0)
        if len(point) != grid.dimension or not np.abs(point).max() < 1e9:
            raise InputError(f"--{option}: needs {grid.dimension} numbers and commas, not {text!r}")
        fractions = (point - grid.origin) @ np.linalg.inv(grid.cell)
        if np.where(grid.pbc, 0, np.abs(fractions - 0.5)).max() > 0.5 + 1e-9:
            raise InputError(f"--{option}: {text} lies outside the open box")
        return point

    def _spelt(self, point: Array) -> str:
        return f"({', '.join(f'{x:g}' for x in (point * self.units.per_bohr).round(2) + 0.0)})"


def _most_telling_axis(stored: StoredField) -> int:
    """The thinnest axis: a slice across it holds a flat molecule, or shows a slab from the side."""
    grid, positions = stored.grid, stored.positions
    if any(grid.pbc) or not len(positions):
        extents = grid.plane_spacing * grid.shape
    else:
        extents = np.ptp(positions @ np.linalg.inv(grid.steps), axis=0) * grid.plane_spacing
    return 2 - int(np.argmin(extents[::-1].round(1)))


def _across_both_signs(stored: StoredField, through: Array) -> int:
    """The axis whose slice shows the most of an orbital, and above all of its weaker sign."""

    def shown(axis: int) -> float:
        values = profiles.plane(stored, axis, through, 0).values
        signs = [float(np.sum(values[side] ** 2)) for side in (values > 0, values < 0)]
        return (min(signs) + sum(signs) / 10) / stored.grid.plane_spacing[axis]

    return max(range(3), key=shown)
