"""K-points that a user gives."""

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.values import show
from stdask.system.grid import Grid

# Cartesian coordinates, or the counts of a mesh, would lie farther out.
_FARTHEST = 10


def checked_kpoints(given: object, grid: Grid) -> Array:
    """With one in each row."""
    try:
        kpoints = np.atleast_2d(np.array(getattr(given, "kpts", given), float))
    except (TypeError, ValueError):
        kpoints = np.zeros((0, 0))
    if kpoints.shape[1:] != (grid.dimension,) or not len(kpoints):
        raise InputError(f"a k-point needs {grid.dimension} numbers, and these are {show(given)}")
    if not np.abs(kpoints).max() <= _FARTHEST:
        raise InputError(
            f"k-points are in units of the reciprocal vectors, and must lie within ±{_FARTHEST}"
        )
    if kpoints[:, np.logical_not(grid.pbc)].any():
        where = f"the open axes of a {grid.boundary} have" if any(grid.pbc) else "an open box has"
        raise InputError(f"{where} no k-point but zero")
    return kpoints
