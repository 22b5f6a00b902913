"""Which axes of a slab or a wire are periodic, and its atoms in one piece."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures.checks import check_cell
from stdask.system.boundary import PARTLY_OPEN, Pbc, axis_names
from stdask.system.lattice import cell_heights, gaps_between_layers
from stdask.system.structure import VACUUM

_DEFAULT_PBC = {"slab": (True, True, False), "wire": (False, False, True)}
# Wrapped atoms are cut anew only if that makes their extent smaller by so many ångström.
_WORTH_A_SHIFT = 1.0
# No bond crosses a gap of more than so many ångström between covalent spheres.
_UNBONDED = 1.5


def periodic_axes(atoms: Atoms, boundary: str) -> Pbc:
    """The axes that the structure marks as periodic; if all or none, the axes without vacuum."""
    is_marked = len(set(atoms.pbc)) > 1
    pbc = tuple(atoms.pbc.tolist()) if is_marked else _axes_without_vacuum(atoms, boundary)
    if sum(pbc) != PARTLY_OPEN[boundary]:
        [other_boundary] = PARTLY_OPEN.keys() - {boundary}
        raise InputError(
            f'system.boundary is "{boundary}", but the structure is periodic along '
            f'{axis_names(pbc)}; correct its pbc, or take "{other_boundary}"'
        )
    if any(missing := [p and not v.any() for p, v in zip(pbc, atoms.cell, strict=True)]):
        raise InputError(
            f"a {boundary} needs a cell vector along {axis_names(missing)}, where it is periodic"
        )
    check_cell(atoms.cell.array[list(pbc)])
    return pbc


def touches_its_images(atoms: Atoms) -> bool:
    """Whether the cell has too little vacuum along an axis that it marks as not periodic."""
    if atoms.pbc.all():
        return False
    normals, heights = np.linalg.inv(atoms.cell.array), cell_heights(atoms.cell.array)
    extents = np.ptp(atoms.positions @ normals, axis=0) * heights
    for axis in np.flatnonzero(~atoms.pbc & (extents >= heights)):
        raise InputError(
            f"along {'abc'[axis]}, which is not periodic, the atoms span {extents[axis]:.3g} Å and "
            f"the cell {heights[axis]:.3g} Å, so that as a supercell they would fold onto their "
            'own images; set system.boundary to "slab" or "wire", or mark that axis as periodic'
        )
    return bool((_gaps(atoms)[~atoms.pbc] < VACUUM * Bohr).any())


def _axes_without_vacuum(atoms: Atoms, boundary: str) -> Pbc:
    """The axes without vacuum. A crystal that has no vacuum is cut as `_DEFAULT_PBC` says."""
    default, has_vector = _DEFAULT_PBC[boundary], atoms.cell.array.any(axis=1)
    if not has_vector.all():
        return tuple(has_vector.tolist()) if has_vector.sum() == sum(default) else default
    check_cell(atoms.cell.array)
    gaps, open_count = _gaps(atoms), 3 - sum(default)
    # Beside real vacuum, the gaps of a layered or a molecular crystal do not count.
    is_empty = gaps > (VACUUM * Bohr if gaps.max() > VACUUM * Bohr else _UNBONDED)
    if is_empty.sum() == open_count:
        return tuple((~is_empty).tolist())
    if not is_empty.any() or (is_empty | default).all() or not (is_empty & default).any():
        return default
    raise InputError(
        f"a {boundary} is open along {open_count} of its axes, but this cell has vacuum along "
        f"{axis_names(is_empty)}; mark the periodic ones in the structure's pbc"
    )


def _gaps(atoms: Atoms) -> Array:
    return gaps_between_layers(atoms.positions, atoms.cell.array, covalent_radii[atoms.numbers])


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
