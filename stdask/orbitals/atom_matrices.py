"""Matrices that belong to one shell on each atom: their sums, and their mean over a space group."""

from collections.abc import Iterable, Sequence

import numpy as np

from stdask.arrays import Array, Shape
from stdask.orbitals.harmonics import rotation_matrix
from stdask.system.symmetry import Symmetry


def summed_by_atom(shape: Shape, shares: Iterable[Sequence[Array]]) -> Array:
    """All atoms' matrices, from pairs of some atoms' indices and a share of their matrices."""
    matrices = np.zeros(shape)
    for atoms, share in shares:
        np.add.at(matrices, atoms, share)
    return matrices


def symmetric_matrices(matrices: Array, degrees: Array, symmetry: Symmetry) -> Array:
    """The mean of Dᵀ n D over the group, with n on the atom's image and D turning its harmonics.

    `matrices` is atoms × M × M, padded with zeros. `degrees` has the l of each atom's shell, and
    is negative for an atom without one.
    """
    centred, mean = matrices[symmetry.centring.images].mean(axis=0), np.zeros_like(matrices)
    for degree in np.unique(degrees[degrees >= 0]):
        atoms, size = np.flatnonzero(degrees == degree), 2 * degree + 1
        for rotation, images in zip(symmetry.cartesian, symmetry.point_group.images, strict=True):
            turn = rotation_matrix(degree, rotation)
            mean[atoms, :size, :size] += turn.T @ centred[images[atoms], :size, :size] @ turn
    return mean / len(symmetry.rotations)
