"""Checks of the k-points that a user gives."""

import numpy as np
from ase.dft.kpoints import BandPath
from ase.geometry import cell_to_cellpar
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.values import show
from stdask.system.bravais import is_same_cell
from stdask.system.grid import Grid

# The largest k-point entry, in reciprocal vectors. More is likely Cartesian, or a mesh's count.
_FARTHEST = 10


def checked_kpoints(given: object, grid: Grid) -> Array:
    """A user's k-point, k-points or ASE BandPath, as an array with a k-point in each row."""
    if isinstance(given, BandPath):
        _check_cell(given.cell.array, grid)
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


def _check_cell(path_cell: Array, grid: Grid) -> None:
    """Refuse an ASE path of another cell, whose k-points refer to other reciprocal vectors."""
    axes = [axis for axis in range(grid.dimension) if grid.pbc[axis] and path_cell[axis].any()]
    if axes and not is_same_cell(path_cell[axes], grid.cell[axes] * Bohr):
        raise InputError(
            "this BandPath belongs to another cell, with the lengths and angles "
            f"{cell_to_cellpar(path_cell).round(3).tolist()}; make it from the cell that was "
            "computed, with atoms.cell.bandpath(), or leave it out for the standard path"
        )
