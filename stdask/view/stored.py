"""One field of a result or of its orbitals, read by chunks so that any size fits into memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from stdask.arrays import Array, Region
from stdask.errors import InputError
from stdask.input.values import chosen_name
from stdask.parallel.layout import Layout
from stdask.storage.result import content_of, grid_of, open_any, require_result
from stdask.storage.stores import read_region
from stdask.system.grid import Grid

_VARIABLES: tuple[str, ...] = ("density", "potential", "spin_density", "spin_potential")


@dataclass(frozen=True, eq=False)
class Stored:
    """One field of a stored result, or its difference to another's, read piece by piece."""

    path: Path
    name: str
    store: Any
    grid: Grid
    subtrahend: "Stored | None" = None

    @classmethod
    def open(cls, path: Path, variable: str | None, minus: Path | None = None) -> "Stored":
        """None takes the density, or the first of some orbitals."""
        store, names = open_any(path), _VARIABLES
        if content_of(store.attrs) == "orbitals":
            own = (one + part for one in store.attrs["fields"] for part in ("", "_imaginary"))
            names = tuple(one for one in own if one in store)
        else:
            require_result(store.attrs, str(path))
        spellings = {one.replace("_", "-"): one for one in names}
        try:
            name = spellings[chosen_name(variable or names[0], tuple(spellings))]
        except InputError as error:
            raise InputError(f"--variable: {error}") from None
        if name not in store:
            raise InputError(f"{path}: has no {name}, as it was computed without spin = true")
        grid, other = grid_of(store), cls.open(minus, name) if minus else None
        if other and (difference := _difference(grid, other.grid)):
            raise InputError(f"{path} and {minus} cannot be subtracted: their {difference} differ")
        return cls(path, name, store, grid, other)

    @property
    def level(self) -> dict[str, Any]:
        """What a store of orbitals says of this one, or of its window. A result says nothing."""
        return self.store.attrs.get("fields", {}).get(self.name.removesuffix("_imaginary"), {})

    @property
    def is_orbital(self) -> bool:
        return "band" in self.level

    @property
    def volume_power(self) -> float:
        """Its unit is one over a volume to this power. A potential's is an energy."""
        return 0 if self.name.endswith("potential") else 0.5 if self.is_orbital else 1

    @property
    def numbers(self) -> Array:
        return self._of_atoms("atomic_numbers", np.zeros(0, int))

    @property
    def valences(self) -> Array:
        return self._of_atoms("valences", np.zeros(0))

    @property
    def positions(self) -> Array:
        return self._of_atoms("positions", np.zeros((0, self.grid.dimension)))

    @property
    def layout(self) -> Layout:
        return Layout.regular(self.grid.shape, self.store[self.name].chunks)

    def read(self, region: Region) -> Array:
        block = read_region(region, self.store[self.name])
        return block - self.subtrahend.read(region) if self.subtrahend else block

    def blocks(self) -> Iterator[tuple[Region, Array]]:
        return ((region, self.read(region)) for region in self.layout.regions)

    def at(self, points: Array) -> Array:
        """Linear interpolation at rows of fractional indices, which may lie in any image."""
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

    def _of_atoms(self, name: str, without_atoms: Array) -> Array:
        return self.store[name][...] if name in self.store else without_atoms


def _difference(first: Grid, second: Grid) -> str | None:
    if first.shape != second.shape:
        return f"grids, {list(first.shape)} and {list(second.shape)},"
    if np.abs(first.cell - second.cell).max() > 1e-5:
        return "cells"
    return "origins" if np.abs(first.origin - second.origin).max() > 1e-5 else None
