"""The Bravais lattice of a cell whose vectors may be rounded, and its special points.

ASE names the points, but it takes a rounded cubic cell for one of lower symmetry, in which the
same letters mean other points. So it is given the most symmetric cell within the tolerance.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.cell import Cell
from ase.geometry import minkowski_reduce

from stdask.arrays import Array
from stdask.errors import InputError

# A cell vector may be off by this many Å, which covers two decimals, or by this share of it.
_TOLERANCE, _RELATIVE_TOLERANCE = 0.015, 2e-3
# The tolerances that spglib is tried with, as multiples of the above, from the loosest.
_SEARCH = (6, 4, 3, 2, 1.5, 1, 0.5, 0.2)


@dataclass(frozen=True, eq=False)
class Lattice:
    """A Bravais lattice, with the names that ASE gives to its points."""

    name: str
    standard_path: str
    special_points: dict[str, Array]
    """Each named point, in units of the reciprocal vectors of the cell that was given."""

    @classmethod
    def of(cls, cell: Array, periodic: Sequence[bool]) -> "Lattice":
        """The lattice of the periodic rows of `cell`, which is in ångström."""
        ideal = _most_symmetric(cell[list(periodic)])
        count, pbc = len(ideal), [axis < len(ideal) for axis in range(3)]
        in_space = Cell(np.pad(ideal, (0, 3 - count)))
        try:
            lattice = in_space.get_bravais_lattice(pbc=pbc)
            path = in_space.bandpath(npoints=0, pbc=pbc)
        except (RuntimeError, ValueError, AssertionError) as error:
            raise InputError(
                f"ASE finds no standard path for this cell ({error}); "
                "give stdask.bands the k-points"
            ) from None
        to_given = np.eye(len(cell))[list(periodic)]
        if lattice.name == "OBL":  # ASE misplaces its points unless the vectors are the standard.
            path, to_given = lattice.bandpath(npoints=0), _from_acute(ideal).T @ to_given
        # Without rounding, a point at which orbitals can be real might not be recognised as such.
        points = {
            name: (point[:count] @ to_given).round(12) + 0.0
            for name, point in path.special_points.items()
        }
        return cls(lattice.longname, path.path, points)


def is_same_cell(first: Array, second: Array) -> bool:
    """Whether two sets of vectors in ångström differ only by a turn, a mirror and the tolerance."""
    first, second = (np.pad(cell, [(0, 0), (0, 3 - cell.shape[1])]) for cell in (first, second))
    left, _, right = np.linalg.svd(first.T @ second)
    misfits = np.linalg.norm(first @ left @ right - second, axis=1)
    return bool((misfits <= _tolerances(second)).all())


def _most_symmetric(vectors: Array) -> Array:
    """The most symmetric cell whose lengths and angles match `vectors` within the tolerance.

    The returned matrix is square: two vectors of a plane have two components each.
    """
    import spglib

    count, metric = len(vectors), vectors @ vectors.T
    # Long vectors at right angles stand in for the axes that are not periodic.
    lattice = np.diag(np.linalg.norm(vectors) * np.array([1, 2, 3.0]))
    lattice[:count, :count] = np.linalg.cholesky(metric)
    one_atom: Any = (lattice, [[0, 0, 0]], [1])
    for multiple in _SEARCH:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            symmetry = spglib.get_symmetry(one_atom, multiple * _tolerances(vectors).max())
        if symmetry is not None:
            rotations = symmetry["rotations"][:, :count, :count]
            ideal = np.linalg.cholesky((rotations.mT @ metric @ rotations).mean(axis=0))
            if is_same_cell(ideal, vectors):
                return ideal
    return np.linalg.cholesky(metric)


def _from_acute(plane: Array) -> Array:
    """The integer matrix that gives `plane` from its two shortest vectors at an acute angle."""
    shortest = minkowski_reduce(np.pad(plane, (0, 1)), [True, True, False])[0][:2, :2]
    first, second = sorted(shortest, key=np.linalg.norm)
    return np.rint(plane @ np.linalg.inv([first, second * np.sign(first @ second)]))


def _tolerances(vectors: Array) -> Array:
    return np.maximum(_TOLERANCE, _RELATIVE_TOLERANCE * np.linalg.norm(vectors, axis=1))
