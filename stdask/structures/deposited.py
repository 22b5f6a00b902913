"""What an entry of the Protein Data Bank needs, as PDB or as mmCIF, before it can be computed.

It lists alternatives for some atoms, and only the asymmetric unit of its crystal.
"""

import re

import numpy as np
from ase import Atoms

from stdask.arrays import Array
from stdask.structures.molecules import bonds_of
from stdask.structures.reading import Reading
from stdask.structures.residues import Residues
from stdask.words import counted

# A cell is full from so many atoms per Å³. Liquid water has 0.10, as has a peptide's dry crystal.
_FULL_CELL = 0.08
# A peptide of fewer residues than this, in a cell of P 1, was put there on purpose.
_SHORTEST_PROTEIN = 10


def in_one_conformation(atoms: Atoms, letters: Array, reading: Reading) -> Atoms:
    """Each residue at its most occupied location. `letters` name the location of each atom.

    gemmi's own choice is the first location, however little it is occupied.
    """
    if reading.system.as_listed:
        return atoms
    residues, names = Residues(atoms), atoms.arrays["atomtypes"]
    shares = atoms.arrays["occupancy"]
    is_kept, has_letter, taken = letters == "", letters != "", []
    by_residue: dict[int, list[int]] = {}
    for atom in np.flatnonzero(has_letter).tolist():
        by_residue.setdefault(residues.owners[atom], []).append(atom)
    for members in map(np.array, by_residue.values()):
        chosen = _best_letters(letters[members], names[members], shares[members])
        is_kept[members] = np.isin(letters[members], chosen)
        taken += chosen
    if dropped := int((~is_kept).sum()):
        names_taken = ", ".join(sorted(set(taken))) or "none"
        reading.notes.append(
            f"of alternate locations took the most occupied ({names_taken}), and left out "
            + counted(dropped, "atom")
        )
    is_partial = ~has_letter & (shares > 0) & (shares < 1)
    if residues.backbone_length() and is_partial.any():
        reading.notes.append(
            f"took {counted(int(is_partial.sum()), 'partly occupied site')} as full"
        )
        shares = np.where(is_partial, 1, shares)
    atoms = atoms.copy()
    # An atom that was modelled but not seen has the occupancy zero.
    atoms.arrays["occupancy"] = np.where(has_letter | (shares == 0), 1.0, shares)
    return atoms[is_kept]


def _best_letters(letters: Array, names: Array, shares: Array) -> list[str]:
    """The letters of the locations to keep of one residue. Locations that share an atom compete."""
    atoms_of = {letter: set(names[letters == letter]) for letter in sorted(set(letters.tolist()))}
    share_of = {letter: round(float(shares[letters == letter].mean()), 3) for letter in atoms_of}
    chosen: list[str] = []
    for letter in sorted(atoms_of, key=lambda letter: -share_of[letter]):
        rivals = {rival for rival in atoms_of if atoms_of[rival] & atoms_of[letter]} - {letter}
        # Without a rival, the alternative is an empty site. At a tie, A belongs with other A's.
        share = share_of[letter]
        is_likely = share > 0.5 or share == 0 or (share == 0.5 and letter == "A")
        if rivals.isdisjoint(chosen) and (rivals or is_likely):
            chosen.append(letter)
    return chosen


def has_symmetry(group: str) -> bool:
    """Whether this names a space group other than P 1. The number of molecules may follow."""
    return not re.fullmatch(r"(P *1( *\d+)*)?", group.upper())


def without_crystal(atoms: Atoms, group: str, reading: Reading) -> Atoms | None:
    """The listed atoms as an isolated molecule, or None if their cell is wanted.

    The crystal of a protein is half solvent, most of which no entry lists. So it must be asked for.
    """
    system, backbone = reading.system, Residues(atoms).backbone_length()
    if system.repeat or system.as_listed or system.boundary not in (None, "open"):
        return None
    if has_symmetry(group) and (backbone or system.boundary):
        note = f'without their crystal in {group}, which boundary = "periodic" builds'
    elif backbone >= _SHORTEST_PROTEIN and _has_stale_cell(atoms):
        note = 'without the cell, which they do not fill; boundary = "periodic" keeps it'
    else:
        return None
    reading.notes.append(f"took the listed atoms alone, {note}")
    alone = atoms.copy()
    alone.cell, alone.pbc = np.zeros((3, 3)), False
    return alone


def _has_stale_cell(atoms: Atoms) -> bool:
    """Whether the cell is a crystal's, which a program that added hydrogens has renamed to P 1.

    Such a cell is partly empty, unlike a box of solvent, and no bond crosses its faces.
    """
    atoms = atoms[atoms.numbers > 0]
    if not len(atoms) < _FULL_CELL * atoms.cell.volume:
        return False
    bonds, crossings = bonds_of(atoms.numbers, atoms.positions, atoms.cell.array)
    crosses = crossings.any(axis=1)
    # Hydrogens that were added without regard to the images may bump into them.
    is_held_within = np.isin(np.arange(len(atoms)), bonds[~crosses]) & (atoms.numbers == 1)
    return bool(is_held_within[bonds[crosses]].any(axis=1).all())


def in_standard_frame(
    positions: Array, scale: Array, cell: Array, name: str, reading: Reading
) -> Array:
    """Positions turned into the frame of `cell`, given the matrix that makes them fractional."""
    turn = scale.T @ cell
    if np.allclose(turn, np.eye(3), atol=2e-3) or np.allclose(scale, np.eye(3)):
        return positions
    left, stretches, right = np.linalg.svd(turn)
    if np.abs(stretches - 1).max() > 5e-3:
        reading.doubt(f"{name} does not fit the lengths and angles of the cell", "remove it")
        return positions
    reading.notes.append(f"turned the atoms into the cell's frame, as {name} says")
    # The matrix has few digits, so only its rotation is kept.
    return positions @ left @ right
