"""What the names of a structure's residues say of its atoms, by gemmi's table of residues."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import gemmi
import numpy as np
from ase import Atoms

from stdask.arrays import Array

WATERS = re.compile(r"HOH|DOD|WAT|H2O|SOL|TIP\d?|SPCE?")
FORCE_FIELD_AMINO_ACIDS = re.compile("HI[DEP]|HS[DEP]|CY[XM]|ASH|GLH|LYN")
# Glycine has so many atoms beside its hydrogens. Programs also give a lone atom the name ALA.
_SMALLEST_AMINO_ACID = 4


@dataclass(frozen=True, eq=False)
class Residues:
    """The residues of atoms that have the arrays of `NAME_KEYS`. Every property is by atom."""

    atoms: Atoms

    @cached_property
    def owners(self) -> Array:
        """An index of each atom's residue, by its place in its chain and whatever its name."""
        keys = ("chains", "residuenumbers", "insertion_codes")
        columns = [self.atoms.arrays[key] for key in keys if self.atoms.has(key)]
        return np.unique(np.rec.fromarrays(columns), return_inverse=True)[1]

    @cached_property
    def is_water(self) -> Array:
        return self._by_name(WATERS.fullmatch)

    @cached_property
    def is_amino_acid(self) -> Array:
        return self._by_name(
            lambda name: FORCE_FIELD_AMINO_ACIDS.fullmatch(name) or tabulated(name).is_amino_acid()
        )

    @cached_property
    def is_hydrogenous(self) -> Array:
        """A mask of the known residues with hydrogens. A, C and G alone may mean anything."""
        return self.is_amino_acid | self._by_name(
            lambda name: len(name) > 1 and tabulated(name).hydrogen_count
        )

    @cached_property
    def is_stray(self) -> Array:
        """A mask of the atoms that are named for an amino acid, but are too few to make one."""
        return self.is_amino_acid & (self.is_amino_acid.sum() < _SMALLEST_AMINO_ACID)

    def backbone_length(self) -> int:
        """The number of residues of proteins and of nucleic acids."""
        names, is_carbon = self.atoms.arrays["atomtypes"], self.atoms.numbers == 6
        is_nucleotide = self._by_name(lambda name: tabulated(name).is_nucleic_acid())
        of_protein = self.is_amino_acid & ~self.is_stray & (names == "CA")
        of_sugar = is_nucleotide & np.isin(names, ["C1'", "C1*"])
        return int((is_carbon & (of_protein | of_sugar)).sum())

    def contains(self, chosen: Array) -> Array:
        """Whether each atom's residue has any of the chosen atoms."""
        return np.isin(self.owners, self.owners[chosen])

    def label(self, atom: int) -> str:
        arrays = self.atoms.arrays
        return f"{arrays['residuenames'][atom]} {arrays['residuenumbers'][atom]}"

    def _by_name(self, test: Callable[[str], object]) -> Array:
        names, kinds = np.unique(self.atoms.arrays["residuenames"], return_inverse=True)
        return np.array([bool(test(name)) for name in names.tolist()], dtype=bool)[kinds]


def tabulated(name: str) -> gemmi.ResidueInfo:
    """gemmi's entry, which is empty for a name that it lacks. Programs call anything UNK."""
    return gemmi.find_tabulated_residue("UNL" if name == "UNK" else name)
