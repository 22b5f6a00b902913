"""The rotations of a molecule or a wire, which cost no energy and so must have no frequency."""

import numpy as np
from ase.units import Bohr

from stdask.arrays import Array
from stdask.job.studies.phonons.crystal import Crystal

# Atoms within this many bohr of an axis lie on it: 0.1 Å, more than a loose relaxation leaves.
_ON_AXIS = 0.1 / Bohr


def without_rotations(constants: Array, crystal: Crystal, field: Array | None) -> Array:
    """The force constants with the free rotations projected out at Γ.

    A wire turns freely only about its own axis, and a molecule in an electric field about that.
    """
    count, roots = len(crystal.numbers), np.sqrt(crystal.masses).repeat(3)
    if not len(rotations := _rotations(crystal, field)):
        return constants
    basis = np.linalg.qr((rotations * roots).T)[0]
    projector = (np.eye(3 * count) - basis @ basis.T) * roots[:, None] / roots
    at_gamma = constants.reshape(count, count, crystal.copies, 3, 3).sum(axis=2)
    matrix = at_gamma.swapaxes(1, 2).reshape(3 * count, -1)
    change = (projector @ matrix @ projector.T - matrix).reshape(count, 3, count, 3)
    return constants + change.swapaxes(1, 2).repeat(crystal.copies, axis=1) / crystal.copies


def _rotations(crystal: Crystal, field: Array | None) -> Array:
    """The displacements of each free rotation about the centre of mass, as rotations × 3 atoms."""
    arms = crystal.positions - np.average(crystal.positions, axis=0, weights=crystal.masses)
    held = np.array([*crystal.cell[crystal.periodic], *([] if field is None else [field])])
    if len(held) == 0:
        axes = np.linalg.eigh((arms.T * crystal.masses) @ arms)[1].T
    elif len(held) == 1:
        axes = held / np.linalg.norm(held)
    else:
        return np.zeros((0, arms.size))
    moves = np.cross(axes[:, None], arms)
    return moves[np.linalg.norm(moves, axis=2).max(axis=1) > _ON_AXIS].reshape(-1, arms.size)
