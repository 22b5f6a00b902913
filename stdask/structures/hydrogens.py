"""The refusal of molecules that lack their hydrogens, as X-ray structures and united atoms do."""

from itertools import product

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from stdask.arrays import Array
from stdask.structures.reading import Reading
from stdask.structures.residues import Residues

_ORGANIC = [atomic_numbers[symbol] for symbol in ("C", "N", "O", "F", "P", "S", "Cl", "Br", "I")]
# In ångström: what a bond may exceed its covalent radii by, and the longest bond of a carbon atom.
_SLACK, _LONGEST_BOND = 0.4, 2.6
# A carbon atom may have one neighbour if the bond is triple, as in CO: below so many ångström.
_TRIPLE_BOND = 1.3
# A carbon atom may have two neighbours if they are nearly in line with it, as in CO2.
_COSINE_OF_A_LINE = np.cos(np.radians(150))


def check_hydrogens(atoms: Atoms, reading: Reading) -> None:
    """Refuse molecules that lack hydrogens. `atoms` have the names and residues of a PDB file."""
    residues = Residues(atoms := atoms[atoms.numbers > 0])
    is_bare = ~residues.contains(atoms.numbers == 1)
    lacking = _carbons_of_molecules(residues, is_bare)
    lacking[lacking] = _has_open_valence(atoms, lacking, is_bare)
    # Waters are counted together, because their numbers repeat in a large box.
    oxygens, hydrogens = (residues.is_water & (atoms.numbers == number) for number in (8, 1))
    if hydrogens.sum() < 2 * oxygens.sum():
        lacking |= oxygens & (is_bare if (oxygens & is_bare).any() else True)
    if lacking.any():
        others = len(set(residues.owners[lacking])) - 1
        reading.doubt(
            f"lacks hydrogens in {residues.label(int(lacking.argmax()))}"
            + (f" and {others} more of its residues" if others else ""),
            "add them with PDBFixer (pdbfixer FILE --output=NEW.pdb), or to a ligand with Open "
            "Babel (obabel FILE -h -O NEW.pdb)",
        )


def _carbons_of_molecules(residues: Residues, is_bare: Array) -> Array:
    """A mask of the carbons to check. Clusters, carbides and glasses may have open valences."""
    atoms, numbers = residues.atoms, residues.atoms.numbers
    is_ligand = is_bare & residues.contains(np.isin(numbers, [7, 8])) & ~atoms.pbc.any()
    is_ligand &= ~residues.contains(~np.isin(numbers, _ORGANIC))
    is_molecule = residues.is_hydrogenous | is_ligand | (residues.backbone_length() > 0)
    # The carbonyl carbon of the backbone never has a hydrogen, even where the chain is cut.
    is_carbonyl = residues.is_amino_acid & (atoms.arrays["atomtypes"] == "C")
    return (numbers == 6) & is_molecule & ~is_carbonyl & ~residues.is_stray


def _has_open_valence(atoms: Atoms, carbons: Array, is_bare: Array) -> Array:
    """For each of the chosen carbon atoms, whether it has too few neighbours."""
    from scipy.spatial import KDTree

    if not carbons.any():
        return np.zeros(0, bool)
    points, numbers = _with_surroundings(atoms)
    centres = points[: len(atoms)][carbons]
    # The nearest point is the atom itself. Where there is no other, the index is beyond the last.
    lengths, near = KDTree(points).query(centres, [2, 3, 4], distance_upper_bound=_LONGEST_BOND)
    near = np.minimum(near, len(points) - 1)
    bonds = (lengths < covalent_radii[6] + covalent_radii[numbers[near]] + _SLACK).sum(axis=1)
    first, second = (points[near[:, rank]] - centres for rank in range(2))
    lengths = np.minimum(lengths, _LONGEST_BOND)
    is_bent = np.vecdot(first, second) > _COSINE_OF_A_LINE * lengths[:, 0] * lengths[:, 1]
    cases = [is_bare[carbons], lengths[:, 0] > _TRIPLE_BOND, is_bent]
    return np.select([bonds == count for count in range(3)], cases, False)


def _with_surroundings(atoms: Atoms) -> tuple[Array, Array]:
    """The positions and numbers of the atoms, and then of their images within a bond's reach."""
    if not (atoms.pbc.any() and atoms.cell.volume):
        return atoms.positions, atoms.numbers
    margins = _LONGEST_BOND * atoms.cell.reciprocal().lengths()
    fractions = atoms.get_scaled_positions()
    points, numbers = [], []
    for shift in product((0, -1, 1), repeat=3):
        is_near = (np.abs(fractions + shift - 0.5) <= 0.5 + margins).all(axis=1)
        points.append((fractions[is_near] + shift) @ atoms.cell.array)
        numbers.append(atoms.numbers[is_near])
    return np.concatenate(points), np.concatenate(numbers)
