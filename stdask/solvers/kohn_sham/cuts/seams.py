"""The lengths of a box at which its two faces match, so that wrapping it breaks no bond."""

import math
from typing import TYPE_CHECKING

import numpy as np

from stdask.arrays import Array
from stdask.solvers.interface import Fermions
from stdask.system.grid import Grid

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# In bohr: faces match if the root mean square distance of their atoms is below the first length.
# An atom that has no partner within the second faces vacuum.
_MATCH, _VACUUM = 1.0, 4.5
# Beside a surface, all but a share of the atoms may miss even at a lattice vector. The lower share
# is the last resort, for half of the atoms of diamond match at shifts that are no lattice vectors.
_SHARES_AT_SURFACES = (0.7, 0.4)
_SAMPLED_ATOMS = 500
_NO_PERIOD = 1e6


def matching_lengths(fermions: Fermions, axis: int, shortest: int, longest: int) -> list[int]:
    """The shifts along an axis, in points, that take the atoms nearly onto others of their kind."""
    if not (ions := fermions.ions):
        return []
    grid = fermions.grid
    # A fourth coordinate keeps the species apart. Obliqueness hardly matters this close.
    points = np.column_stack([ions.sites(grid).coordinates * grid.spacing, 100.0 * ions.kinds])
    tree = periodic_tree(points, grid)
    sample = points[np.random.default_rng(0).permutation(len(points))[:_SAMPLED_ATOMS]]

    def mismatch(distances: Array, share_at_surfaces: float) -> float:
        near = np.sort(np.minimum(distances[distances < _VACUUM], 2 * _MATCH))
        share = 1.0 if grid.pbc[axis] and len(near) == len(sample) else share_at_surfaces
        best = near[: math.ceil(share * len(near))]
        return math.sqrt(np.mean(best**2)) / share if len(best) else math.inf

    shifts = np.arange(shortest - 1, longest + 2) * grid.spacing[axis]
    by_shift = [tree.query(sample + shift * np.eye(4)[axis])[0] for shift in shifts]
    for share in _SHARES_AT_SURFACES:
        values = np.array([mismatch(distances, share) for distances in by_shift])
        inner = values[1:-1]
        if (is_least := (inner <= values[:-2]) & (inner < values[2:]) & (inner < _MATCH)).any():
            return (shortest + np.flatnonzero(is_least)).tolist()
    return []


def periodic_tree(points: Array, grid: Grid) -> "KDTree":
    """A k-d tree of points whose first coordinates, bohr along the grid's axes, wrap as it does."""
    from scipy.spatial import KDTree

    periods = np.full(points.shape[1], _NO_PERIOD)
    periods[: grid.dimension] = np.where(grid.pbc, grid.spacing * grid.shape, _NO_PERIOD)
    return KDTree(points % periods % periods, boxsize=periods)
