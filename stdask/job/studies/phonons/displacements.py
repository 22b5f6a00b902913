"""The displacements that symmetry leaves to compute, and the force constants from their forces.

Each displacement is made in both directions, even where symmetry relates the two. The difference
then cancels the forces of the undisplaced atoms, those from the grid too, and the cubic term.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from ase.units import Bohr, Hartree
from phonopy import Phonopy

from stdask.arrays import Array
from stdask.job.studies.phonons.crystal import STIFFNESS, Crystal

# A fixed atom is told from a free one by this addition to the magnetic moment that phonopy sees.
_FIXED_LABEL = 1000.0


@dataclass(frozen=True, eq=False)
class Displacements:
    """The displaced supercells of a crystal, in bohr. Fixed atoms are never displaced."""

    crystal: Crystal
    fixed: Array
    """Whether each atom of the input's cell is fixed."""
    phonopy: Phonopy
    atoms: Array
    """The atom of the supercell that each of phonopy's displacements moves."""
    vectors: Array

    @classmethod
    def of(cls, crystal: Crystal, fixed: Array, distance: float) -> "Displacements":
        phonopy = replace(crystal, moments=crystal.moments + _FIXED_LABEL * fixed).phonopy()
        phonopy.generate_displacements(distance * Bohr, is_plusminus=True)
        rows = np.array(phonopy.displacements)
        return cls(crystal, fixed, phonopy, rows[:, 0].astype(int), rows[:, 1:] / Bohr)

    @property
    def needed(self) -> Array:
        """The indices of those displacements that move a free atom."""
        return np.flatnonzero(~self.fixed[self.atoms // self.crystal.copies])

    @property
    def undisplaced(self) -> Array:
        """The positions in the supercell. Unlike phonopy's, none is wrapped across vacuum."""
        crystal = self.crystal
        positions = crystal.positions.repeat(crystal.copies, axis=0)
        shifts = (self.phonopy.supercell.positions / Bohr - positions) @ np.linalg.inv(crystal.cell)
        return positions + (np.rint(shifts) * crystal.periodic) @ crystal.cell

    def positions(self) -> Iterator[Array]:
        """The positions in each needed supercell."""
        undisplaced = self.undisplaced
        for index in self.needed:
            positions = undisplaced.copy()
            positions[self.atoms[index]] += self.vectors[index]
            yield positions

    def force_constants(self, forces: Array) -> Array:
        """∂²E/∂u∂u′ from the forces in `positions`, as atoms × the supercell's atoms × 3 × 3.

        An atom that moves against the grid feels a false force, which alone keeps the forces from
        summing to zero. It is taken off that atom: Frederiksen et al., Phys. Rev. B 75, 205413.
        """
        balanced = np.zeros((len(self.atoms), *forces.shape[1:]))
        balanced[self.needed] = forces
        balanced[self.needed, self.atoms[self.needed]] -= forces.sum(axis=1)
        self.phonopy.forces = balanced * Hartree / Bohr
        self.phonopy.produce_force_constants(calculate_full_force_constants=False)
        if not self.fixed.any():
            self.phonopy.symmetrize_force_constants()
        return np.asarray(self.phonopy.force_constants) / STIFFNESS
