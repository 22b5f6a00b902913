"""The charge that an organic system's closed shells have, as a whole number at any size.

Clusters count the electrons only within some parts in ten thousand. But a molecule, or a group
between two saturated carbon atoms, holds a whole number of them, to which its count can be rounded.
"""

import numpy as np
from ase.units import Bohr

from stdask.arrays import Array
from stdask.pseudopotentials.ions import Ions
from stdask.structures.molecules import bonds_of
from stdask.system.elements import NONMETALS
from stdask.system.grid import Grid

# A group's count may be rounded by this many electrons. Hirshfeld's shares miss about half of an
# ion's charge, and a count that is off by a whole electron lies midway between two even numbers.
_LARGEST_ROUNDING = 0.8
_CARBON = 6


def closed_shell_electrons(populations: Array, ions: Ions, grid: Grid) -> int | None:
    """The closed shells' electron count, from each atom's electrons. None if metal or unclear."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if not ions.among(NONMETALS).all():
        return None
    numbers = ions.numbers
    lattice = Bohr * grid.cell  # No bond crosses an open box's vacuum.
    positions = Bohr * ions.sites(grid).coordinates @ grid.steps
    bonds = np.unique(np.sort(bonds_of(numbers, positions, lattice)[0]), axis=0)
    is_saturated = np.bincount(bonds.ravel(), minlength=len(ions)) == 4
    is_cut = (numbers[bonds] == _CARBON).all(axis=1) & is_saturated[bonds].any(axis=1)
    graph = coo_array((np.ones(np.sum(~is_cut)), bonds[~is_cut].T), shape=(len(ions),) * 2)
    count, groups = connected_components(graph, directed=False)

    # A cut bond leaves one electron on either side. All other electrons of a group are paired.
    single = np.bincount(groups[bonds[is_cut]].ravel(), minlength=count)
    paired = np.bincount(groups, populations) - single
    rounded = 2 * np.rint(paired / 2)
    if np.abs(paired - rounded).max() > _LARGEST_ROUNDING:
        return None
    return int(rounded.sum() + single.sum())
