"""The Python calls that take a result: its error, bands, momentum density and density matrix."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray
from numpy.typing import ArrayLike

from stdask.analysis import one_body
from stdask.analysis.bands import band_energies, band_structure
from stdask.analysis.kpoints import checked_kpoints
from stdask.analysis.source import as_bands, with_levels
from stdask.api.executor import executor_for
from stdask.arrays import Array
from stdask.error_bar.estimate import Estimate, estimate
from stdask.errors import InputError, StdaskWarning
from stdask.input.arguments import real_array
from stdask.input.values import expand_home, show
from stdask.job.describe import coordinates
from stdask.job.fixed_potential import FixedPotential, require_whole
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Threads
from stdask.setup.band_path import ZonePath
from stdask.storage.levels import band_variables
from stdask.storage.result import Contents, in_memory, require_fields

if TYPE_CHECKING:
    from distributed import Client

Result = str | os.PathLike[str] | xarray.Dataset


def check(
    result: Result, *, fragments: int | None = None, client: "Client | None" = None
) -> Estimate:
    """Estimate how far a result is from Kohn–Sham in plane waves, by solving a few fragments.

    Args:
        result: The path of a result, or what `stdask.run` has returned.
        fragments: How many fragments to sample. The sampling error falls as 1/√fragments.
        client: The Dask cluster to work on. Without it the work is done in this process.
    """
    if fragments is not None and (not hasattr(fragments, "__index__") or fragments < 1):
        raise InputError(f"fragments must be a whole number of at least 1, not {show(fragments)}")
    return estimate(StoredResult.of(_source(result)), fragments, executor_for(client))


def bands(
    result: Result,
    kpoints: ArrayLike | None = None,
    *,
    path: str | None = None,
    bands: int | None = None,
    client: "Client | None" = None,
) -> xarray.Dataset:
    """Solve for the `eigenvalues`, by spin, kpoint and band, in the potential of a whole cell.

    Args:
        result: The path of a Kohn–Sham result, or what `stdask.run` has returned.
        kpoints: One k-point in each row, in reciprocal vectors. By default, those of `path`.
        path: Special points as ASE names them, such as "GXWL". By default ASE's standard path.
        bands: How many bands to find. By default all that reach below μ + 5 eV.
        client: The Dask cluster to work on. Without it the work is done in this process.
    """
    if bands is not None and (
        type(bands) is bool or not isinstance(bands, int | np.integer) or bands < 1
    ):
        raise InputError(f"bands must be a whole number of at least 1, not {show(bands)}")
    if kpoints is not None and path is not None:
        raise InputError("give kpoints or path, not both")
    stored, executor = with_levels(_source(result)), executor_for(client)
    require_whole(stored.setup)
    if kpoints is None:
        along = ZonePath.of(stored.setup, path)
        contents = band_structure(FixedPotential.of_result(stored, executor), along, bands)
    else:
        points = checked_kpoints(kpoints, stored.setup.grid)
        eigenvalues = band_energies(FixedPotential.of_result(stored, executor), points, bands)
        contents = Contents(band_variables(eigenvalues, points), {})
    return in_memory(as_bands(contents, stored), executor)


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
    stored = StoredResult.of(_source(result))
    if not stored.facts["converged"]:
        warnings.warn("the result is not converged", StdaskWarning, stacklevel=3)
    return stored


def _source(result: Result) -> Path | xarray.Dataset:
    """The path of a result's store, which workers can read; or the Dataset, if it has no store."""
    if isinstance(result, str | os.PathLike):
        return expand_home(result)
    if not (isinstance(result, xarray.Dataset) and "format_version" in result.attrs):
        raise InputError(f"result must be a stdask result or the path of one, not {show(result)}")
    require_fields(result, "result")
    stored = Path(result.encoding.get("source") or "")
    return stored if (stored / "zarr.json").is_file() else result
