"""A potential on the grid, from a .npy, Zarr or cube file. Nothing is ever unpickled."""

import hashlib
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from stdask.arrays import Array, Region, Shape
from stdask.errors import InputError
from stdask.input.model_settings import PotentialSettings
from stdask.input.units import ENERGY, parse_quantity
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.structures.cube import read_cube

_POINTS_PER_READ = 1 << 22


@dataclass(frozen=True, eq=False)
class StoredPotential:
    """A potential in a user's file, with as much of its box as the file gives."""

    path: Path
    shape: Shape
    source: Any
    """An array in memory, a Zarr array, or the path of a .npy file."""
    scale: float = 1.0
    cell: Array | None = None
    origin: Array | None = None
    boundary: str | None = None

    def field(self, layout: Layout) -> Field:
        """The potential as a field. Workers read their own chunks, where the format allows it."""
        if isinstance(self.source, np.ndarray):
            return Field.from_array(self.source, layout).map(np.multiply, self.scale)
        return Field.generate(layout, _read, self)

    def scan(self, fractions: Array) -> tuple[Array, str]:
        """The values at these fractional coordinates, and a checksum, from one pass in pieces."""
        points = (fractions * self.shape).astype(np.intp)
        values, checksum = np.empty(len(points)), hashlib.sha256()
        for region in Layout.regular(self.shape, self._piece).regions:
            block = _read(region, self)
            if not np.isfinite(block).all():
                raise InputError(f"{self.path}: holds NaN or infinite values")
            checksum.update(block.data)
            local = points - [part.start for part in region]
            inside = ((local >= 0) & (local < block.shape)).all(axis=1)
            values[inside] = block[tuple(local[inside].T)]
        return values, f"sha256:{checksum.hexdigest()}"

    @property
    def _piece(self) -> Shape:
        piece = list(getattr(self.source, "chunks", (1,) * len(self.shape)))
        for axis in reversed(range(len(piece))):
            grown = piece[axis] * max(1, _POINTS_PER_READ // math.prod(piece))
            piece[axis] = min(grown, self.shape[axis])
        return tuple(piece)


def open_potential(settings: PotentialSettings) -> StoredPotential:
    path, suffix = settings.file, settings.file.suffix.lower()
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.is_dir():
        stored = _open_zarr(settings)
    elif settings.variable is not None:
        raise InputError(f"variable is for a Zarr group only, which {path} is not")
    elif suffix == ".npy":
        stored = StoredPotential(path, _checked_shape(_open_npy(path), path), path)
    elif suffix in (".cube", ".cub"):
        values, cell, origin = read_cube(path)
        stored = StoredPotential(path, values.shape, values, cell=cell, origin=origin)
    else:
        raise InputError(f"{path}: is not a .npy file, a .cube file or a Zarr store")
    return stored if settings.scale is None else replace(stored, scale=settings.scale)


def _open_npy(path: Path) -> Array:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # a damaged header can raise nearly anything from NumPy's parser
        raise InputError(f"{path}: is not a whole .npy file of numbers: {error}") from None


def _open_zarr(settings: PotentialSettings) -> StoredPotential:
    path, name = settings.file, settings.variable or "potential"
    try:
        root = zarr.open(path, mode="r")
        array = root.get(name) if isinstance(root, zarr.Group) else root
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path}: is not a readable Zarr store: {error}") from None
    if not isinstance(array, zarr.Array):
        names = ", ".join(sorted(root.array_keys())) if isinstance(root, zarr.Group) else ""
        raise InputError(f"{path}: has no array {name!r}; set variable to one of: {names}")
    if array is root and settings.variable:
        raise InputError(f"variable is for a Zarr group only, and {path} is a single array")
    if "pickle" in repr([array.filters, array.compressors]).lower():
        raise InputError(f"{path}: is pickled, and reading it could run code; store plain numbers")
    if {"scale_factor", "add_offset"} & set(array.attrs):
        raise InputError(f"{path}: is packed with scale_factor or add_offset; store plain numbers")
    stored = StoredPotential(path, _checked_shape(array, path), array)
    if settings.scale is None and (units := array.attrs.get("units")):
        try:
            stored = replace(stored, scale=parse_quantity(f"1 {units}", ENERGY))
        except InputError:
            raise InputError(
                f"{path}: its units {units!r} are no known energy; set scale"
            ) from None
    about: Any = root.attrs
    if "format_version" not in about or not {"cell", "origin", "boundary"} <= set(about):
        return stored
    cell, origin = np.array(about["cell"]), np.array(about["origin"])
    return replace(stored, cell=cell, origin=origin, boundary=about["boundary"])


def _checked_shape(array: Any, path: Path) -> Shape:
    if array.dtype.kind not in "iuf":
        raise InputError(f"{path}: must hold real numbers, not {array.dtype}")
    if not 1 <= len(array.shape) <= 3 or 0 in array.shape:
        raise InputError(f"{path}: must have 1, 2 or 3 dimensions, not shape {array.shape}")
    return tuple(array.shape)


def _read(region: Region, stored: StoredPotential) -> Array:
    array = _open_npy(stored.source) if isinstance(stored.source, Path) else stored.source
    try:
        block = array[region]
    except Exception as error:  # each Zarr codec has its own way to fail
        raise InputError(f"{stored.path}: is damaged: {error}") from None
    return np.multiply(block, stored.scale, dtype=float, order="C")
