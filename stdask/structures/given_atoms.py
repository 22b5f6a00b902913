"""The atoms of a calculation as their file has them, which is how its constraints must see them.

A calculation wraps atoms into its cell, joins molecules and makes boxes. A distance between given
positions, or a wall at a given height, would mean something else after that.
"""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.units import Bohr

from stdask.arrays import Array
from stdask.structures.constraints import repeated
from stdask.system.boundary import Pbc
from stdask.system.structure import Structure


@dataclass(frozen=True, eq=False)
class GivenAtoms:
    """The way from a calculation's positions and cell, in bohr, to the file's, in ångström."""

    atoms: Atoms
    """The file's atoms and constraints, repeated to the supercell, at their initial positions."""
    offsets: Array
    """The vectors from the calculation's first positions to those of `atoms`, in bohr."""
    first_cell: Array
    pbc: Pbc
    """The periodic axes of the calculation."""

    @classmethod
    def of(cls, start: Structure) -> "GivenAtoms | None":
        """The file's atoms, or None if they have no constraints other than fixed coordinates."""
        if not (unit := start.constrained):
            return None
        to_last_copy = (start.positions[-1] - start.positions[len(unit) - 1]) * Bohr
        counts = np.rint(unit.cell.scaled_positions(to_last_copy)).astype(int) + 1
        atoms = repeated(unit, tuple(counts.tolist()))
        return cls(atoms, atoms.positions / Bohr - start.positions, start.cell, start.pbc)

    def place(self, atoms: Atoms, positions: Array, cell: Array) -> None:
        """Put `atoms` where the file would have those of the calculation."""
        lattice = np.where(np.c_[list(self.pbc)], cell, self.first_cell)
        deformation = np.linalg.solve(self.first_cell, lattice)
        atoms.positions = (positions + self.offsets @ deformation) * Bohr
        # In place, because FixInternals holds on to the cell that it first saw.
        atoms.cell[:], atoms.pbc = self.atoms.cell.array @ deformation, self.atoms.pbc
