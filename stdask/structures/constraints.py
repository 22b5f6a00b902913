"""Fixed coordinates as constraints of ASE."""

from itertools import product
from typing import Any

import numpy as np
from ase.constraints import FixAtoms, FixedLine, FixedPlane

from stdask.arrays import Array


def constraints_of(fixed: Array, axes: Array) -> list[Any]:
    """`fixed` is atoms × 3, and says along which rows of `axes` an atom may not move.

    These project forces at right angles. ASE's FixScaled does not, so in an oblique cell its force
    vanishes beside the minimum.
    """
    constraints: list[Any] = []
    for pattern in product((False, True), repeat=3):
        atoms, free = np.flatnonzero((fixed == pattern).all(axis=1)), axes[~np.array(pattern)]
        if not len(atoms) or len(free) == 3:
            continue
        if len(free) == 2:
            constraints.append(FixedPlane(atoms, np.cross(*free)))
        else:
            constraints.append(FixedLine(atoms, free[0]) if len(free) else FixAtoms(atoms))
    return constraints
