"""A crystal or a molecule as phonopy sees it. phonopy works in ångström, eV and terahertz."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms, units
from ase.data import chemical_symbols
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

from stdask.arrays import Array, Shape
from stdask.setup.band_path import band_axes
from stdask.setup.setup import Setup
from stdask.structures.surfaces import in_one_piece
from stdask.system.structure import DALTON

TERAHERTZ = 1e12 * units._hplanck / units._e / units.Hartree
"""The energy of a phonon of 1 THz, in hartree."""
STIFFNESS = units.Hartree / units.Bohr**2
"""The atomic unit of a force constant, in eV/Å²."""
# An atom may lie this many ångström off its symmetric place: a tenth of the default displacement.
_TOLERANCE = 1e-3
# A vector across vacuum is this many bohr longer than three times the atoms' extent.
_VACUUM = 40.0


@dataclass(frozen=True, eq=False)
class Crystal:
    """The input's cell and its supercell, in atomic units. A molecule counts as a crystal too.

    The atoms are in one piece, and the vectors across vacuum are long and at right angles to all
    others, so that the box of the calculation lowers no symmetry.
    """

    numbers: Array
    positions: Array
    cell: Array
    periodic: list[bool]
    masses: Array
    moments: Array
    """The starting magnetic moments, whose order may lower the symmetry."""
    has_symmetry: bool
    """Whether symmetry may be used at all."""
    repeats: Shape = (1, 1, 1)

    @classmethod
    def of(cls, setup: Setup) -> "Crystal":
        structure, periodic = setup.structure, band_axes(setup)
        assert structure
        positions, cell = structure.positions, structure.cell.copy()
        if all(structure.pbc):
            wrapped = Atoms(structure.numbers, positions * units.Bohr, cell=cell * units.Bohr)
            wrapped.pbc = True
            positions = in_one_piece(wrapped, tuple(periodic)) / units.Bohr
        across = np.linalg.qr(cell[periodic].T, mode="complete")[0].T[sum(periodic) :]
        length = _VACUUM + 3 * np.linalg.norm(np.ptp(positions, axis=0))
        cell[np.logical_not(periodic)] = length * across
        if np.linalg.det(cell) < 0:  # phonopy would take the volume of this cell for negative.
            cell[slice(None) if all(periodic) else periodic.index(False)] *= -1
        moments = np.zeros(len(positions)) if setup.moments is None else setup.moments
        has_symmetry = setup.settings.phonons.symmetry and setup.fermions.electric_field is None
        masses = structure.masses
        return cls(structure.numbers, positions, cell, periodic, masses, moments, has_symmetry)

    @property
    def copies(self) -> int:
        return math.prod(self.repeats)

    @property
    def has_isotopes(self) -> bool:
        """Whether some atoms of one element differ in their masses."""
        return len(set(zip(self.numbers, self.masses, strict=True))) > len(set(self.numbers))

    @property
    def space_group(self) -> str:
        """The name and the number of the atoms' group, whatever their magnetic moments."""
        plain = replace(self, moments=0 * self.moments, repeats=(1, 1, 1))
        return str(plain.phonopy().symmetry.get_international_table())

    def of_atoms(self, chosen: Array) -> "Crystal":
        """The crystal of only the chosen atoms. Those left out may have lowered its symmetry."""
        by_atom = ("numbers", "positions", "masses", "moments")
        kept = {name: getattr(self, name)[chosen] for name in by_atom}
        return replace(self, has_symmetry=False, **kept)

    def phonopy(self, primitive: bool = False) -> Phonopy:
        """phonopy for this cell or its primitive one. Copies of an atom follow each other."""
        atoms = PhonopyAtoms(
            symbols=[chemical_symbols[number] for number in self.numbers],
            masses=self.masses / DALTON,
            magnetic_moments=self.moments if self.moments.any() else None,
            positions=self.positions * units.Bohr,
            cell=self.cell * units.Bohr,
        )
        with warnings.catch_warnings(action="ignore"):  # They speak of phonopy's own settings.
            return Phonopy(
                atoms,
                np.diag(self.repeats),
                primitive_matrix="auto" if primitive else "P",
                symprec=_TOLERANCE,
                is_symmetry=self.has_symmetry,
            )
