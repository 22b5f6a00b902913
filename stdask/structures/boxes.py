"""The box of a system along its open axes. Lengths are in bohr."""

from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.system.boundary import OPEN, Pbc
from stdask.system.structure import Structure

# A vector gives an axis its direction if more than this share of it lies across the other axes.
_ACROSS = 0.5
# Two axes are at right angles if their cosine is below this, since files round their vectors.
_RIGHT_ANGLE = 1e-6


class Vacuum(NamedTuple):
    """The vacuum beyond the outer atoms, in bohr: in a new box, and the least in a kept cell."""

    default: float
    least: float

    @classmethod
    def of(cls, pbc: Pbc) -> "Vacuum":
        """The vacuum for a boundary. A polar slab or wire errs by meV per atom at only 8 bohr."""
        return cls(12.0, 9.0) if any(pbc) else cls(8.0, 4.0)


def open_box(
    positions: Array, cell: Array, vacuum: float | None, pbc: Pbc = OPEN
) -> tuple[Array, Array, str]:
    """The cell and the origin of a box around the atoms, and a note on the choice.

    The periodic vectors stay. The open ones are at right angles to all others.
    """
    reason, is_open = "", np.logical_not(pbc)
    if vacuum is None:
        fault = _why_unfit(cell, positions, pbc)
        if not fault:  # Files round the vectors, and the Poisson solver needs true right angles.
            return _across_others(cell, pbc), np.zeros(3), ""
        if any(pbc):  # The same cell has the same plane waves as a supercell.
            origin = _centring(positions, box := _across_others(cell, pbc), pbc)
            if not _why_unfit(cell, positions - origin, pbc):
                return box, origin, "moved the cell, to put the atoms in its middle"
        vacuum, reason = Vacuum.of(pbc).default, f", because {fault}"
    box = _across_others(cell, pbc) if any(pbc) else np.eye(3)
    directions = _unit(box[is_open])
    depths = positions @ directions.T
    starts = depths.min(axis=0) - vacuum
    box[is_open] = directions * (depths.max(axis=0) + vacuum - starts)[:, None]
    note = f"made a box {vacuum:g} bohr beyond the outermost atoms{reason}"
    return box + 0.0, starts @ directions, note


def face_distances(positions: Array, cell: Array, pbc: Pbc) -> Array:
    """Each atom's distance from each open face, for positions from the box's origin."""
    vectors = cell[np.logical_not(pbc)]
    depths = positions @ _unit(vectors).T
    return np.hstack([depths, np.linalg.norm(vectors, axis=1) - depths])


def clearances(positions: Array, cell: Array, pbc: Pbc) -> Array:
    """Each atom's distance from the nearest open face."""
    return face_distances(positions, cell, pbc).min(axis=1)


def room_in(structure: Structure) -> Array:
    """Each atom's distance from the nearest open face of the structure's own box."""
    return clearances(structure.positions - structure.origin, structure.cell, structure.pbc)


def tilt(cell: Array, pbc: Pbc) -> float:
    """The largest cosine between an open axis and another."""
    directions = _unit(cell)
    return float(np.abs(directions @ directions.T - np.eye(3))[np.logical_not(pbc)].max())


def _centring(positions: Array, cell: Array, pbc: Pbc) -> Array:
    vectors = cell[np.logical_not(pbc)]
    fractions = positions @ np.linalg.pinv(vectors)
    return (fractions.min(axis=0) + fractions.max(axis=0) - 1) / 2 @ vectors


def _why_unfit(cell: Array, positions: Array, pbc: Pbc) -> str:
    if not cell.any(axis=1).all():
        return "the structure has no full cell" if cell.any() else "the structure has no cell"
    if tilt(cell, pbc) > _RIGHT_ANGLE:
        return "the structure's cell is not orthogonal"
    if clearances(positions, cell, pbc).min() < (least := Vacuum.of(pbc).least) - 1e-6:
        return f"not every atom is {least:g} bohr inside the structure's cell"
    return ""


def _across_others(cell: Array, pbc: Pbc) -> Array:
    """The cell with each open vector made orthogonal to the rest, or else a Cartesian axis."""
    box, done = cell.copy(), list(np.flatnonzero(pbc))
    for axis in np.flatnonzero(np.logical_not(pbc)):
        others = np.linalg.qr(box[done].T)[0]
        for vector in (cell[axis], *np.roll(np.eye(3), -axis, axis=0)):
            box[axis] = vector - others @ (vector @ others)
            if np.linalg.norm(box[axis]) > _ACROSS * np.linalg.norm(vector):
                break
        done.append(axis)
    return box


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
