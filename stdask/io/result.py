"""The result store, format 1: a Zarr group that plain xarray opens."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from stdask.arrays import Array, Region
from stdask.errors import InputError
from stdask.parallel.executor import Executor
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
AXES = ("x", "y", "z")


@dataclass(frozen=True, eq=False)
class Variable:
    dimensions: tuple[str, ...]
    data: Array | Field
    units: str | None = None

    @property
    def attributes(self) -> dict[str, Any]:
        return {"units": self.units} if self.units else {}


@dataclass(frozen=True, eq=False)
class Result:
    variables: Mapping[str, Variable]
    attributes: Mapping[str, Any]

    def write(self, path: Path, executor: Executor) -> None:
        """Write a new store. The attributes go last, so that half a store is never a result."""
        group = zarr.create_group(path, zarr_format=3)
        writes = []
        for name, variable in self.variables.items():
            writes += store_variable(group, name, variable)
        executor.run(*writes)
        group.update_attributes({**self.attributes, "format_version": FORMAT_VERSION})
        with warnings.catch_warnings():
            # xarray warns if it is absent, and Zarr that its specification does not cover it yet.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(path)

    def in_memory(self, executor: Executor) -> "xarray.Dataset":
        import xarray

        def values(data: Array | Field) -> Array:
            return executor.run(data.gathered())[0] if isinstance(data, Field) else data

        variables = {
            name: (variable.dimensions, values(variable.data), variable.attributes)
            for name, variable in self.variables.items()
        }
        return xarray.Dataset(
            variables, attrs={**self.attributes, "format_version": FORMAT_VERSION}
        )


def store_variable(
    group: zarr.Group, name: str, variable: Variable, dtype: type = np.float64
) -> list[Lazy]:
    """Create an array, and return the tasks that fill it if it holds a field of `dtype`."""
    data = variable.data
    if isinstance(data, Field):
        shape, chunk = data.layout.shape, data.layout.largest_chunk
    else:
        shape, chunk, dtype = data.shape, tuple(max(n, 1) for n in data.shape), data.dtype.type
    array = group.create_array(
        name,
        shape=shape,
        chunks=chunk,
        dtype=dtype,
        # The low bits of a density do not compress. A lost or damaged chunk must not read as data.
        compressors=[Crc32cCodec()],
        fill_value=np.nan if np.issubdtype(dtype, np.inexact) else 0,
        dimension_names=variable.dimensions,
        attributes=variable.attributes,
        config={"write_empty_chunks": True},
    )
    if not isinstance(data, Field):
        array[...] = data
        return []
    # One task for each stored object: two that share one can lose each other's data.
    aligned = data.regroup(Layout.regular(shape, chunk))
    chunks = zip(aligned.layout.regions, aligned.blocks, strict=True)
    return [Lazy(_write_chunk, array, region, block) for region, block in chunks]


def load_field(array: "zarr.Array[Any]", layout: Layout) -> Field:
    return Field.generate(layout, _read_chunk, array)


def open_store(path: Path) -> zarr.Group:
    """The Zarr group of a result, or an error that says why `path` is none."""
    if not path.exists():
        raise InputError(f"{path}: there is no such result")
    try:
        group = zarr.open_group(path, mode="r")
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: not a stdask result, for it is no Zarr store") from error
    version = group.attrs.get("format_version")
    if not isinstance(version, int) or "density" not in group:
        raise InputError(f"{path}: not a stdask result, or one that was never finished")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: has format {version}, which needs a newer stdask")
    return group


def open_result(path: Path) -> "xarray.Dataset":
    import xarray

    open_store(path)
    return xarray.open_zarr(path)


def _write_chunk(array: "zarr.Array[Any]", region: Region, block: Array) -> None:
    array[region] = block


def _read_chunk(region: Region, array: "zarr.Array[Any]") -> Array:
    block = np.asarray(array[region])
    if np.isnan(block).any():
        raise InputError(f"{array.store_path}: a chunk is missing")
    return block
