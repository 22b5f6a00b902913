"""The directions in which the atoms of an image may move. Lengths are in bohr."""

import math
from dataclasses import dataclass

import numpy as np
from ase.build.rotate import rotation_matrix_from_points

from stdask.arrays import Array
from stdask.job.stepping.constraints import Constraints
from stdask.job.stepping.optimiser import longest_row
from stdask.storage.steps import Geometry

# A molecule this close to a line, relative to its length, has no rotation about that line.
_STRAIGHT = 1e-3
# A longer move, in bohr, is made in parts: ASE cannot restore a bond that has turned too far.
_STRIDE = 0.6
# A shift must leave some atom within this many bohr of its place. If most atoms travel, the median
# may not, and would hide that they only trade sites.
_IN_PLACE = 1.0


@dataclass(frozen=True, eq=False)
class ImageFreedom:
    """What the constraints allow, less the rigid motions that change no energy.

    The band's springs would otherwise lengthen the path by turning a molecule at no cost:
    Melander, Laasonen and Jónsson, J. Chem. Theory Comput. 11, 1055 (2015).
    """

    constraints: Constraints
    is_in_field: bool = False

    @property
    def shifts_freely(self) -> bool:
        return not (self.constraints.fixed.any() or self.constraints.others)

    @property
    def turns_freely(self) -> bool:
        return self.shifts_freely and self.constraints.start.is_isolated and not self.is_in_field

    def free_part(self, positions: Array, vectors: Array) -> Array:
        """The part of forces or moves, atoms × 3, that lies along the free directions."""
        if not self.shifts_freely:
            return self.constraints.free_forces(self._geometry(positions), vectors)
        vectors = vectors - vectors.mean(axis=0)
        if not self.turns_freely:
            return vectors
        turns = np.cross(np.eye(3)[:, None], positions - positions.mean(axis=0))
        angles = np.linalg.lstsq(turns.reshape(3, -1).T, vectors.ravel(), rcond=_STRAIGHT)[0]
        return vectors - np.tensordot(angles, turns, axes=1)

    def moved(self, positions: Array, move: Array) -> Array:
        """The positions after a move, corrected so that the constraints still hold."""
        strides = math.ceil(longest_row(move) / _STRIDE) if self.constraints.others else 1
        reached = self._geometry(positions)
        for share in np.linspace(0, 1, max(strides, 1) + 1)[1:]:
            wanted = self._geometry(positions + share * move)
            reached = self.constraints.allowed(reached, wanted, cell_is_free=False)
        return reached.positions

    def aligned(self, positions: Array, target: Array) -> Array:
        """The positions, brought to `target` by such rigid motions as change no energy."""
        if self.turns_freely:
            centred, centre = positions - positions.mean(axis=0), target.mean(axis=0)
            return centred @ rotation_matrix_from_points(centred.T, (target - centre).T).T + centre
        if self.shifts_freely:  # The median leaves a crystal in place around an atom that hops.
            moves = positions - target
            misses = np.linalg.norm(moves - (median := np.median(moves, axis=0)), axis=1)
            return positions - (median if misses.min() < _IN_PLACE else moves[misses.argmin()])
        return positions

    def _geometry(self, positions: Array) -> Geometry:
        return Geometry(positions, self.constraints.start.cell, renewed=False)
