"""`stdask.momentum_density` and `stdask.density_matrix`."""

import warnings

import numpy as np
import xarray
from numpy.typing import ArrayLike

from stdask.analysis import one_body
from stdask.api.result import Result, source_of
from stdask.arrays import Array
from stdask.errors import InputError, StdaskWarning
from stdask.input.arguments import real_array
from stdask.job.describe import coordinates
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Threads


def momentum_density(result: Result, momenta: ArrayLike) -> Array:
    """The particles per volume of momentum space. Its integral over all momenta is N.

    Args:
        result: The path of a result, or what `stdask.run` has returned.
        momenta: One Cartesian momentum in each row, in 1/bohr. In 1D a flat list serves too.
    """
    stored, rows = _stored(result), real_array(momenta, "momenta")
    dimension = stored.setup.grid.dimension
    rows = rows.reshape(-1, 1) if dimension == 1 and rows.ndim <= 1 else rows
    if rows.ndim != 2 or rows.shape[1] != dimension or not len(rows):
        raise InputError(f"momenta must have the shape (count, {dimension}), not {rows.shape}")
    return one_body.momentum_density(stored, np.ascontiguousarray(rows), Threads())


def density_matrix(result: Result, point: ArrayLike) -> xarray.DataArray:
    """n₁(r; point) on the result's grid, summed over spins. At r = point it is the density.

    Args:
        result: The path of a result, or what `stdask.run` has returned.
        point: The second position r′, Cartesian and in bohr. It need not be a grid point.
    """
    stored, position = _stored(result), np.atleast_1d(real_array(point, "point"))
    grid = stored.setup.grid
    if position.shape != (grid.dimension,):
        raise InputError(f"point must have the shape ({grid.dimension},), not {position.shape}")
    axes = {name: np.asarray(axis.data) for name, axis in coordinates(grid).items()}
    attributes = {"units": f"bohr^-{grid.dimension}", "point": position.tolist()}
    values = one_body.density_matrix(stored, position, Threads())
    return xarray.DataArray(values, axes, list(axes), "density_matrix", attributes)


def _stored(result: Result) -> StoredResult:
    stored = StoredResult.of(source_of(result))
    if not stored.facts["converged"]:
        warnings.warn("the result is not converged", StdaskWarning, stacklevel=3)
    return stored
