"""The ions of a system: where each is, and of which species."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers

from stdask.arrays import Array
from stdask.pseudopotentials.species import Species
from stdask.system.grid import Grid
from stdask.system.superposition import Sites


@dataclass(frozen=True, eq=False)
class Ions:
    """Atom i lies at `positions[i]`, in bohr, and is of `species[kinds[i]]`."""

    positions: Array
    kinds: Array
    species: tuple[Species, ...]

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def numbers(self) -> Array:
        """Each atom's atomic number."""
        return np.array([atomic_numbers[species.symbol] for species in self.species])[self.kinds]

    @property
    def valences(self) -> Array:
        return np.array([species.valence for species in self.species])[self.kinds]

    def among(self, symbols: Container[str]) -> Array:
        """A mask of the atoms that are of these elements."""
        return np.array([species.symbol in symbols for species in self.species])[self.kinds]

    def sites(self, grid: Grid) -> Sites:
        coordinates = (self.positions - grid.origin) @ np.linalg.inv(grid.steps)
        # Atoms that move may leave the cell.
        np.remainder(coordinates, grid.shape, out=coordinates, where=grid.pbc)
        return Sites(coordinates, self.kinds, np.arange(len(self), dtype=np.int32))
