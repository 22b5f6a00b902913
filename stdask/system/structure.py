"""Atoms in their cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.data import chemical_symbols
from ase.formula import Formula

from stdask.arrays import Array


@dataclass(frozen=True, eq=False)
class Structure:
    """Atoms, in bohr. The rows of `cell` span a box from `origin` that holds them all."""

    numbers: Array
    positions: Array
    """Cartesian and absolute: not measured from `origin`."""
    cell: Array
    origin: Array
    periodic: bool
    note: str = ""
    """What was decided on the user's behalf, such as the frame or the box."""
    magnetic_moments: Array | None = None
    """Each atom's collinear moment in Bohr magnetons, if the structure gives any."""
    fixed: Array | None = None
    """Atoms × 3: the coordinates that a relaxation must keep, if the structure fixes any."""
    fixed_axes: Array | None = None
    """The rows are the cell vectors that `fixed` refers to, as in a POSCAR. None: x, y and z."""

    @cached_property
    def formula(self) -> str:
        """The chemical formula, in Hill's order."""
        counts = np.bincount(self.numbers)
        present = {chemical_symbols[z]: int(counts[z]) for z in np.flatnonzero(counts)}
        return Formula.from_dict(present).format("hill")
