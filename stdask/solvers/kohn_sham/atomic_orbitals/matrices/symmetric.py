"""The average of a matrix over a space group, which makes up for the k-points that it saves.

No field is averaged, because the grid is too coarse for the symmetry, and the field would ring.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.harmonics import rotation_matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Pairs
from stdask.system.symmetry import Symmetry


class _Operation(NamedTuple):
    """How one rotation acts on a matrix."""

    places: Array
    """For each pair of atoms, the index of its image."""
    turns: list[Array]
    """By species, the matrix that turns an atom's functions."""

    def __call__(self, matrix: Matrix) -> Matrix:
        turned = np.empty_like(matrix.values)
        for run, blocks in matrix.blocks():
            left, right = (self.turns[kind] for kind in run.kinds)
            turned[run.values] = (
                left @ (blocks.reshape(-1, len(right)) @ right.T).reshape(run.shape)
            ).ravel()
        return matrix.moved(turned, self.places)


@dataclass(frozen=True, eq=False)
class GroupMean:
    """A matrix's average over a space group, subgroup by subgroup: 6 operations for a cube's 48."""

    cosets: list[list[_Operation]]

    @classmethod
    def of(cls, symmetry: Symmetry, pairs: Pairs, degrees: Sequence[Sequence[int]]) -> "GroupMean":
        """The average for matrices on these pairs. `degrees` lists each species' shells' l."""
        centres, (first, second, shifts) = pairs.centres, pairs.members
        fractions = centres.home.coordinates / centres.grid.shape
        between = fractions[second] + shifts - fractions[first]

        def operation(index: int) -> _Operation:
            images, rotation = symmetry.point_group.images[index], symmetry.rotations[index]
            i, j = images[first], images[second]
            moved = np.rint(between @ rotation.T + fractions[i] - fractions[j]).astype(int)
            turns = [_turn(shells, symmetry.cartesian[index]) for shells in degrees]
            return _Operation(pairs.find(centres.keys(i, j, moved)), turns)

        return cls([list(map(operation, coset)) for coset in _coset_chain(symmetry.rotations)])

    def __call__(self, matrix: Matrix) -> Matrix:
        for operations in self.cosets:
            total = sum((operation(matrix) for operation in operations), matrix)
            matrix = Matrix(matrix.pairs, total.values / (len(operations) + 1))
        return matrix


def _turn(degrees: Sequence[int], rotation: Array) -> Array:
    blocks = {degree: rotation_matrix(degree, rotation) for degree in set(degrees)}
    ends = np.cumsum([2 * degree + 1 for degree in degrees])
    turn = np.zeros((ends[-1], ends[-1]))
    for degree, end in zip(degrees, ends, strict=True):
        shell = slice(end - 2 * degree - 1, end)
        turn[shell, shell] = blocks[degree]
    return turn


def _coset_chain(rotations: Array) -> list[list[int]]:
    """For ever larger subgroups H′ ⊃ H, one g of each coset g H in H′, other than H itself."""
    numbers = {rotation.tobytes(): index for index, rotation in enumerate(rotations)}
    by_row = rotations[:, None] @ rotations
    table = np.array([[numbers[product.tobytes()] for product in row] for row in by_row])

    def closure(members: list[int]) -> list[int]:
        while len(products := np.unique(table[np.ix_(members, members)]).tolist()) > len(members):
            members = products
        return members

    group, chain = [numbers[np.eye(3, dtype=rotations.dtype).tobytes()]], []
    while len(group) < len(rotations):
        larger = min((closure([*group, g]) for g in range(len(table)) if g not in group), key=len)
        chain.append(sorted({table[g, group].min() for g in larger if g not in group}))
        group = larger
    return chain
