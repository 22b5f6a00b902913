"""One fragment's share of the forces and the stress. The shares add up to the whole system's."""

from typing import NamedTuple

import numpy as np

from stdask.arrays import Array

KINETIC_POWER = -2 / 3
"""The kinetic energy goes as the volume to this power.

That energy and the projectors' add up badly when the cores share them out by the matrices' rows.
So a core leaves their pressure out, and the solver puts it in from their shares by grid points.
"""


class AtomForces(NamedTuple):
    """Atoms' indices, which may repeat, with a force for each; and the 3 × 3 virial ∂E/∂ε."""

    atoms: Array
    forces: Array
    virial: Array = np.zeros((3, 3))

    @classmethod
    def none(cls) -> "AtomForces":
        return cls(np.zeros(0, int), np.zeros((0, 3)))

    def plus(self, other: "AtomForces") -> "AtomForces":
        atoms, places = np.unique(np.append(self.atoms, other.atoms), return_inverse=True)
        forces = np.zeros((len(atoms), 3))
        np.add.at(forces, places, np.vstack([self.forces, other.forces]))
        return AtomForces(atoms, forces, self.virial + other.virial)

    def on(self, atoms: Array) -> Array:
        """The forces on some atoms. It needs a result of `plus`, which lists each atom once."""
        return self.forces[np.searchsorted(self.atoms, atoms)]


def volume_virial(local: float, kinetic: float) -> Array:
    """The isotropic ∂E/∂ε of a fragment's atoms, from their energy on the grid and all the rest.

    The terms have thinned the density as the volume grows, but its functions are rigid.
    """
    return (local - KINETIC_POWER * kinetic) * np.eye(3)
