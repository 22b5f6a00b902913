"""One field of a result or of its orbitals, read by chunks so that any size fits into memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from stdask.arrays import Array, Region
from stdask.errors import InputError
from stdask.input.values import flag_choice
from stdask.parallel.layout import Layout
from stdask.storage.result import content_of, grid_of, open_any, require_fields
from stdask.storage.stores import read_region
from stdask.system.grid import Grid

_VARIABLES: tuple[str, ...] = ("density", "potential", "spin_density", "spin_potential")


@dataclass(frozen=True, eq=False)
class StoredField:
    """One field of a stored result, less that of `subtrahend` if there is one."""

    path: Path
    name: str
    store: Any
    grid: Grid
    subtrahend: "StoredField | None" = None

    @classmethod
    def open(cls, path: Path, variable: str | None, minus: Path | None = None) -> "StoredField":
        """Open a field by name: by default the density, or a store's first orbital."""
        store, names = open_any(path), _VARIABLES
        if content_of(store.attrs) == "orbitals":
            parts = (key + end for key in store.attrs["fields"] for end in ("", "_imaginary"))
            names = tuple(part for part in parts if part in store)
        else:
            require_fields(store, str(path))
        spellings = {name.replace("_", "-"): name for name in names}
        name = spellings[flag_choice("--variable", variable or names[0], tuple(spellings))]
        if name not in store:
            raise InputError(f"{path}: has no {name}, as it was computed without spin = true")
        grid, subtrahend = grid_of(store), cls.open(minus, name) if minus else None
        if subtrahend and (difference := _difference(grid, subtrahend.grid)):
            raise InputError(f"{path} and {minus} cannot be subtracted: their {difference} differ")
        return cls(path, name, store, grid, subtrahend)

    @property
    def level(self) -> dict[str, Any]:
        """The stored attributes of this orbital or window of levels. Empty for any other field."""
        return self.store.attrs.get("fields", {}).get(self.name.removesuffix("_imaginary"), {})

    @property
    def is_orbital(self) -> bool:
        return "band" in self.level

    @property
    def volume_power(self) -> float:
        """The p in the field's unit, volume⁻ᵖ: 1 for a density, ½ an orbital, 0 a potential."""
        return 0 if self.name.endswith("potential") else 0.5 if self.is_orbital else 1

    @property
    def numbers(self) -> Array:
        return self.store.get("atomic_numbers", np.zeros(0, int))[...]

    @property
    def valences(self) -> Array:
        return self.store.get("valences", np.zeros(0))[...]

    @property
    def positions(self) -> Array:
        return self.store.get("positions", np.zeros((0, self.grid.dimension)))[...]

    @property
    def layout(self) -> Layout:
        return Layout.regular(self.grid.shape, self.store[self.name].chunks)

    def read(self, region: Region) -> Array:
        block = read_region(region, self.store[self.name])
        return block - self.subtrahend.read(region) if self.subtrahend else block

    def blocks(self) -> Iterator[tuple[Region, Array]]:
        return ((region, self.read(region)) for region in self.layout.regions)

    def at(self, points: Array) -> Array:
        """The field at points given as rows of fractional grid indices, interpolated linearly."""
        shape, below = np.array(self.grid.shape), np.floor(points).astype(np.intp)
        corners = np.array(list(product((0, 1), repeat=len(shape))))[:, None]
        weights = np.abs(1 - corners - (points - below)).prod(axis=2)
        indices = self.grid.onto_box(below + corners) % shape
        layout, values = self.layout, np.zeros(weights.shape)
        chunk_of = np.moveaxis(indices // layout.largest_chunk, 2, 0)
        numbers = np.ravel_multi_index(tuple(chunk_of), layout.counts)
        for number in np.unique(numbers):
            region, inside = layout.regions[number], numbers == number
            local = indices[inside] - [part.start for part in region]
            values[inside] = self.read(region)[tuple(local.T)]
        return (weights * values).sum(axis=0)


def _difference(first: Grid, second: Grid) -> str | None:
    if first.shape != second.shape:
        return f"grids, {list(first.shape)} and {list(second.shape)},"
    if np.abs(first.cell - second.cell).max() > 1e-5:
        return "cells"
    return "origins" if np.abs(first.origin - second.origin).max() > 1e-5 else None
