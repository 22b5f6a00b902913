"""Which axes of a slab or a wire are periodic, and its atoms in one piece."""

import numpy as np
from ase import Atoms

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures.checks import check_cell
from stdask.system.boundary import PARTLY_OPEN, Pbc, axis_names
from stdask.system.lattice import cell_heights

_DEFAULT_PBC = {"slab": (True, True, False), "wire": (False, False, True)}
# In ångström: by so much another cut must make the atoms' extent smaller.
_WORTH_A_SHIFT = 1.0


def periodic_axes(atoms: Atoms, boundary: str) -> Pbc:
    """Those that the structure marks, unless it marks all or none."""
    pbc = _DEFAULT_PBC[boundary] if len(set(atoms.pbc)) == 1 else tuple(atoms.pbc.tolist())
    if sum(pbc) != PARTLY_OPEN[boundary]:
        [other] = PARTLY_OPEN.keys() - {boundary}
        raise InputError(
            f'system.boundary is "{boundary}", but the structure is periodic along '
            f'{axis_names(pbc)}; correct its pbc, or take "{other}"'
        )
    if any(missing := [p and not v.any() for p, v in zip(pbc, atoms.cell, strict=True)]):
        raise InputError(
            f"a {boundary} needs a cell vector along {axis_names(missing)}, where it is periodic"
        )
    check_cell(atoms.cell.array[list(pbc)])
    return pbc


def in_one_piece(atoms: Atoms, pbc: Pbc) -> Array:
    """The positions, wrapped along the periodic axes and cut at the widest gap along the others."""
    positions, cell = atoms.positions, atoms.cell.array
    if atoms.pbc.all() and cell.any(axis=1).all():  # Only a supercell can have wrapped its atoms.
        check_cell(cell)
        for axis in np.flatnonzero(np.logical_not(pbc)):
            fractions = positions @ np.linalg.inv(cell)[:, axis]
            levels = np.sort(fractions % 1)
            gaps = np.diff(levels, append=levels[0] + 1)
            if (np.ptp(fractions) - 1 + gaps.max()) * cell_heights(cell)[axis] > _WORTH_A_SHIFT:
                middle = levels[gaps.argmax()] + gaps.max() / 2
                positions = positions - np.outer(np.floor(fractions - middle) + 1, cell[axis])
    vectors = cell[list(pbc)]
    return positions - np.floor(positions @ np.linalg.pinv(vectors) + 1e-12) @ vectors
