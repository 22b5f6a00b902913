"""Put together what a periodic file has wrapped across its cell. Lengths are in ångström."""

from collections import defaultdict

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.structures.checks import check_cell, with_images
from stdask.system.lattice import cell_heights
from stdask.system.structure import Structure

# Atoms are bonded within this multiple of the sum of their covalent radii.
_BOND_STRETCH = 1.25
# A hydrogen atom without such a bond reaches this much farther. PDBFixer leaves some at 1.21 Å.
_LOOSE_HYDROGEN = 0.15
# Atoms that are not bonded still touch within this distance, as those of a van der Waals dimer.
_CONTACT = 4.0


def joined_molecules(atoms: Atoms) -> tuple[Array, str]:
    """Positions, moved by whole cell vectors so that molecules are in one piece, and a note."""
    periodic = atoms.pbc & atoms.cell.array.any(axis=1)
    if not periodic.any():
        return atoms.positions, ""
    check_cell(atoms.cell.array[periodic])
    lattice = lattice_along(atoms.cell.array, periodic, atoms.positions)
    heights = cell_heights(lattice)
    if heights.min() <= 1:  # No molecule fits: the cell is a placeholder.
        return atoms.positions, ""
    positions = _with_vacuum_outside(atoms.positions, lattice, heights)
    shifts = _shifts_that_close_bonds(atoms.numbers, positions, lattice)
    notes = []
    if shifts is None:
        notes.append("the structure is bonded across its cell, and the open boundary cuts it there")
    else:
        positions = positions + shifts @ lattice
    if moved := int((np.abs(positions - atoms.positions).max(axis=1) > 0.1).sum()):
        notes.append(f"moved {moved} of {len(atoms)} atoms by cell vectors to undo the wrapping")
    return positions, "; ".join(notes)


def is_molecular(structure: Structure) -> bool:
    """Whether the atoms form molecules, so that no chain of bonds leads to an atom's own image."""
    positions = Bohr * structure.positions
    lattice = lattice_along(Bohr * structure.cell, np.array(structure.pbc), positions)
    return _shifts_that_close_bonds(structure.numbers, positions, lattice) is not None


def lattice_along(cell: Array, axes: Array, positions: Array) -> Array:
    """The cell vectors of these axes, and across them vectors too long to bring images near."""
    lattice = cell.copy()
    normals = np.linalg.svd(cell[axes])[2][axes.sum() :]
    lattice[~axes] = normals * (np.ptp(positions, axis=0).sum() + 10 * _CONTACT)
    return lattice


def _with_vacuum_outside(positions: Array, lattice: Array, heights: Array) -> Array:
    """Positions rejoined where atoms touch across a face, so that the vacuum lies outside them."""
    depths = positions @ np.linalg.inv(lattice) * heights
    for depth, height, vector in zip(depths.T, heights, lattice, strict=True):
        levels = np.sort(depth)
        gaps = np.diff(levels, append=levels[-1])
        outer_gap = height - (levels[-1] - levels[0])
        if abs(outer_gap) < _CONTACT and gaps.max() > max(_CONTACT, outer_gap + 1):
            positions = positions - np.outer(depth > levels[gaps.argmax()], vector)
    return positions


def _shifts_that_close_bonds(numbers: Array, positions: Array, lattice: Array) -> Array | None:
    """Each atom's move in cell vectors, or None if a molecule is bonded to its own image."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    bonds, crossings = bonds_of(numbers, positions, lattice)
    crosses = crossings.any(axis=1)
    inner = bonds[~crosses]
    graph = coo_array((np.ones(len(inner)), tuple(inner.T)), shape=(len(numbers),) * 2)
    count, pieces = connected_components(graph, directed=False)

    links = defaultdict(list)
    for a, b, *step in np.unique(np.hstack([pieces[bonds[crosses]], crossings[crosses]]), axis=0):
        links[a].append((b, np.array(step)))
        links[b].append((a, -np.array(step)))
    shifts = np.zeros((count, 3), dtype=int)
    placed = np.zeros(count, dtype=bool)
    sizes = np.bincount(pieces)
    # The largest piece of each molecule stays where it is.
    for anchor in sorted(links, key=lambda piece: -sizes[piece]):
        pending = [] if placed[anchor] else [anchor]
        placed[anchor] = True
        while pending:
            piece = pending.pop()
            for partner, offset in links[piece]:
                if not placed[partner]:
                    shifts[partner], placed[partner] = shifts[piece] + offset, True
                    pending.append(partner)
                elif (shifts[partner] != shifts[piece] + offset).any():
                    return None
    return shifts[pieces]


def bonds_of(numbers: Array, positions: Array, lattice: Array) -> tuple[Array, Array]:
    """Bonded pairs, and the move in cell vectors that brings the second atom to the first.

    A bond near a face of the cell may be listed more than once, from either end.
    """
    from scipy.spatial import KDTree

    radii = _BOND_STRETCH * covalent_radii[numbers]
    points, owners = with_images(positions, lattice, 2 * radii.max())
    pairs = KDTree(points).query_pairs(2 * radii.max(), output_type="ndarray")
    vectors = points[pairs[:, 1]] - points[pairs[:, 0]]
    gaps = np.linalg.norm(vectors, axis=1) - radii[owners[pairs]].sum(axis=1)
    is_loose = (numbers == 1) & ~np.isin(np.arange(len(numbers)), owners[pairs[gaps < 0]])
    bonded = gaps < _LOOSE_HYDROGEN * is_loose[owners[pairs]].any(axis=1)
    bonds = owners[pairs[bonded]]
    moves = vectors[bonded] - (positions[bonds[:, 1]] - positions[bonds[:, 0]])
    return bonds, np.rint(moves @ np.linalg.inv(lattice)).astype(int)
