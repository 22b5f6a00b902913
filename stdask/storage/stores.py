"""Fields to and from Zarr arrays, one task for each chunk."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from stdask.arrays import Array, Region, Shape
from stdask.atomic_files import flush
from stdask.errors import InputError, RunError
from stdask.parallel.executor import Executor
from stdask.parallel.field import Field, Own
from stdask.parallel.layout import Layout
from stdask.storage.files import CHUNKS

AXES = ("x", "y", "z")
# The most points in a stored chunk, or 32 MB. A chunk is read whole, so it must be small; but
# cluster file systems dislike many small files.
_STORED_POINTS = 1 << 22


@dataclass(frozen=True, eq=False)
class Variable:
    """An array or a chunked field to be stored, with its dimensions and units."""

    dimensions: tuple[str, ...]
    data: Array | Field
    units: str | None = None
    dtype: type = np.float64
    """The type in which a field is stored. An array keeps its own."""

    @property
    def attributes(self) -> dict[str, Any]:
        return {"units": self.units} if self.units else {}


def store_variables(
    group: zarr.Group, variables: Mapping[str, Variable], executor: Executor
) -> None:
    writes = []
    for name, variable in variables.items():
        array = _create(group, name, variable)
        if not isinstance(variable.data, Field):
            if variable.data.size:
                _write_chunk(variable.data, tuple(slice(0, n) for n in array.shape), array)
            continue
        # One task for each stored object: two that share one can lose each other's data.
        aligned = variable.data.regroup(Layout.regular(array.shape, array.chunks))
        writes.append(aligned.map(_write_chunk, Own.REGION, array).total())
    executor.run(*writes)


def required(group: Any, name: str) -> Any:
    """The array `name` of a Zarr group. A group that lacks it is refused as damaged."""
    if name not in group:
        raise InputError(f"{folder_of(group)} is damaged: it has no {name}")
    return group[name]


def read_region(region: Region, array: Any) -> Array:
    _require_visible(array)
    try:
        block = np.asarray(array[region])
    except ValueError as error:
        raise InputError(f"{folder_of(array)} is damaged: {error}") from None
    if np.isnan(block).any():
        raise InputError(f"{folder_of(array)} is damaged: a chunk is missing")
    return block


def read_whole(array: Any) -> Array:
    """The values of a small array in a Zarr group, or in an xarray Dataset in memory."""
    return array.values if hasattr(array, "values") else read_region((slice(None),), array)


def _create(group: zarr.Group, name: str, variable: Variable) -> Any:
    data, dtype = variable.data, variable.dtype
    if isinstance(data, Field):
        shape, chunk = data.layout.shape, _stored_chunk(data.layout.largest_chunk)
    else:
        shape, chunk, dtype = data.shape, tuple(max(n, 1) for n in data.shape), data.dtype.type
    fill: object = np.nan if np.issubdtype(dtype, np.inexact) else 0
    if dtype in (np.str_, str):  # Zarr's specification has no text of fixed length.
        dtype, fill = str, ""
    return group.create_array(
        name,
        shape=shape,
        chunks=chunk,
        dtype=dtype,
        # The low bits of a density do not compress. A lost or damaged chunk must not read as data.
        compressors=[Crc32cCodec()],
        fill_value=fill,
        dimension_names=variable.dimensions,
        attributes=variable.attributes,
        config={"write_empty_chunks": True},
    )


def _stored_chunk(chunk: Shape) -> Shape:
    """The shape of the slabs in which a chunk is stored. Equal ones are best, needing no copy."""
    length, most = chunk[0], max(1, _STORED_POINTS * chunk[0] // int(np.prod(chunk)))
    if length <= most:
        return chunk
    return (next((n for n in range(most, most // 2, -1) if length % n == 0), most), *chunk[1:])


def _write_chunk(block: Array, region: Region, array: Any) -> int:
    """Write one stored chunk through to the disk, and count it."""
    _require_visible(array)
    array[region] = block
    index = tuple(part.start // length for part, length in zip(region, array.chunks, strict=True))
    file = Path(CHUNKS, *map(str, index))
    for path in (file, *file.parents[:-1]):
        flush(folder_of(array) / path)
    return 1


def _require_visible(array: Any) -> None:
    if not folder_of(array).is_dir():
        raise RunError(f"a worker cannot see {folder_of(array)}; use a file system that all share")


def folder_of(node: Any) -> Path:
    return node.store.root / node.path
