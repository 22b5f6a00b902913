"""The box of an isolated system. Lengths are in bohr."""

import numpy as np

from stdask.arrays import Array

DEFAULT_VACUUM = 8.0
LEAST_CLEARANCE = 4.0


def open_box(positions: Array, cell: Array, vacuum: float | None) -> tuple[Array, Array, str]:
    """The cell and the origin of an orthogonal box around the atoms, and a note on the choice."""
    reason = ""
    if vacuum is None:
        fault = _why_unfit(cell, positions)
        if not fault:
            return _exactly_orthogonal(cell), np.zeros(3), ""
        vacuum, reason = DEFAULT_VACUUM, f", because {fault}"
    origin = positions.min(axis=0) - vacuum
    box = np.diag(positions.max(axis=0) + vacuum - origin)
    return box, origin, f"made a box {vacuum:g} bohr beyond the outermost atoms{reason}"


def _why_unfit(cell: Array, positions: Array) -> str:
    lengths = np.linalg.norm(cell, axis=1)
    if not lengths.all():
        return "the structure has no full cell" if lengths.any() else "the structure has no cell"
    directions = cell / lengths[:, None]
    if np.abs(directions @ directions.T - np.eye(3)).max() > 1e-6:
        return "the structure's cell is not orthogonal"
    depths = positions @ directions.T
    clearance = min(depths.min(), (lengths - depths.max(axis=0)).min())
    if clearance < LEAST_CLEARANCE - 1e-6:
        return f"not every atom is {LEAST_CLEARANCE:g} bohr inside the structure's cell"
    return ""


def _exactly_orthogonal(cell: Array) -> Array:
    """Files round the vectors of a rotated box; the Poisson solver needs true right angles."""
    a, b, c = cell
    b = b - a * (a @ b) / (a @ a)
    c = c - a * (a @ c) / (a @ a) - b * (b @ c) / (b @ b)
    return np.array([a, b, c])
