"""`stdask.bands`."""

from typing import TYPE_CHECKING

import numpy as np
import xarray
from numpy.typing import ArrayLike

from stdask.analysis.band_path import ZonePath
from stdask.analysis.bands import band_energies, band_structure
from stdask.analysis.kpoints import checked_kpoints
from stdask.analysis.source import as_bands, with_levels
from stdask.api.executor import executor_for
from stdask.api.result import Result, source_of
from stdask.errors import InputError
from stdask.input.values import show
from stdask.job.fixed_potential import FixedPotential, require_whole
from stdask.storage.levels import band_variables
from stdask.storage.result import Contents, in_memory

if TYPE_CHECKING:
    from distributed import Client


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
    stored, executor = with_levels(source_of(result)), executor_for(client)
    require_whole(stored.setup)
    if kpoints is None:
        along = ZonePath.of(stored.setup, path)
        contents = band_structure(FixedPotential.of_result(stored, executor), along, bands)
    else:
        points = checked_kpoints(kpoints, stored.setup.grid)
        eigenvalues = band_energies(FixedPotential.of_result(stored, executor), points, bands)
        contents = Contents(band_variables(eigenvalues, points), {})
    return in_memory(as_bands(contents, stored), executor)
