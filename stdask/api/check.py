"""`stdask.check`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import xarray

from stdask.api.executor import executor_for
from stdask.error_bar.estimate import Estimate, estimate
from stdask.error_bar.subject import Subject
from stdask.errors import InputError
from stdask.input.values import expand_home, show

if TYPE_CHECKING:
    from distributed import Client


def check(
    result: str | os.PathLike[str] | xarray.Dataset,
    *,
    fragments: int | None = None,
    client: "Client | None" = None,
) -> Estimate:
    """Say how wrong a result is, from a few fragments solved with orbitals. It stays unchanged.

    Args:
        result: The path of a result, or what `stdask.run` has returned.
        fragments: How many to sample. The sampling error falls as their root.
        client: The Dask cluster to work on. Without it the work is done in this process.
    """
    if fragments is not None and (not hasattr(fragments, "__index__") or fragments < 1):
        raise InputError(f"fragments must be a whole number of at least 1, not {show(fragments)}")
    source: Path | xarray.Dataset
    if isinstance(result, str | os.PathLike):
        source = expand_home(result)
    elif isinstance(result, xarray.Dataset) and "format_version" in result.attrs:
        stored = Path(result.encoding.get("source") or "")
        source = stored if (stored / "zarr.json").is_file() else result
    else:
        raise InputError(f"result must be a stdask result or the path of one, not {show(result)}")
    return estimate(Subject.of(source), fragments, executor_for(client))
