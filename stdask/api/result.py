"""A result, as the Python calls take it."""

import os
from pathlib import Path

import xarray

from stdask.errors import InputError
from stdask.input.values import expand_home, show
from stdask.storage.result import require_result

Result = str | os.PathLike[str] | xarray.Dataset


def source_of(result: Result) -> Path | xarray.Dataset:
    """The path of a result's store, which workers can read; or the Dataset, if it has no store."""
    if isinstance(result, str | os.PathLike):
        return expand_home(result)
    if not (isinstance(result, xarray.Dataset) and "format_version" in result.attrs):
        raise InputError(f"result must be a stdask result or the path of one, not {show(result)}")
    require_result(result.attrs, "result")
    stored = Path(result.encoding.get("source") or "")
    return stored if (stored / "zarr.json").is_file() else result
