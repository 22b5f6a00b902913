"""The geometry of a Bravais lattice, from any of its cells. A cell's rows are vectors, in bohr."""

from functools import cache
from itertools import product

import numpy as np

from stdask.arrays import Array


def reduction(cell: Array) -> Array:
    """The integer matrix M for which `M @ cell` is the shortest basis of the same lattice."""
    from ase.geometry import minkowski_reduce

    return np.array(minkowski_reduce(cell)[1])


def cell_heights(cell: Array) -> Array:
    """The distances between the cell's opposite faces."""
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


def lattice_rotations(cell: Array, strain: float) -> Array:
    """The maps x → W x of fractional coordinates that change no length by more than `strain`."""
    change, candidates = reduction(cell), _unimodular()
    short = change @ cell
    # On a shortest basis, a rotation has no entries but −1, 0 and 1.
    cartesian = short.T @ candidates @ np.linalg.inv(short.T)
    misfits = cartesian.mT @ cartesian - np.eye(3)
    near = np.flatnonzero(np.abs(misfits).max(axis=(1, 2)) < 3 * strain)
    kept = near[np.abs(np.linalg.eigvalsh(misfits[near])).max(axis=1) < 2 * strain]
    return np.rint(change.T @ candidates[kept] @ np.linalg.inv(change.T)).astype(int)


def gaps_between_layers(positions: Array, cell: Array, radii: Array | float = 0.0) -> Array:
    """For each axis, the thickest slice between the cell's faces that no atom's sphere touches."""
    normals, heights = np.linalg.inv(cell), cell_heights(cell)
    levels, radii = positions @ normals % 1 * heights, np.broadcast_to(radii, len(positions))
    gaps = []
    for along, height in zip(levels.T, heights, strict=True):
        order = np.argsort(along - radii)
        bottoms, tops = (along - radii)[order], np.maximum.accumulate((along + radii)[order])
        tops = np.maximum(tops, tops[-1] - height)
        gaps.append(np.max(np.append(bottoms[1:], bottoms[0] + height) - tops))
    return np.array(gaps)


@cache
def _unimodular() -> Array:
    matrices = np.array(list(product((-1, 0, 1), repeat=9))).reshape(-1, 3, 3)
    return matrices[np.rint(np.abs(np.linalg.det(matrices))) == 1]
