"""The lengths of a box at which its two faces match, so that wrapping it breaks no bond."""

import math

import numpy as np

from stdask.solvers.interface import Fermions

# In bohr: faces match if their atoms are this close, root mean square. Farther ones face vacuum.
_MATCH, _VACUUM = 1.0, 4.5
# Beside a surface, all but this share of the atoms may miss even at a lattice vector.
_SHARE_AT_SURFACES = 0.4
_SAMPLED_ATOMS = 500
_NO_PERIOD = 1e6


def matching_lengths(fermions: Fermions, axis: int, shortest: int, longest: int) -> list[int]:
    """The shifts along an axis, in points, that take the atoms nearly onto others of their kind."""
    from scipy.spatial import KDTree

    if not (ions := fermions.ions):
        return []
    grid = fermions.grid
    # A fourth coordinate keeps the species apart. Obliqueness hardly matters this close.
    points = np.column_stack([ions.sites(grid).coordinates * grid.spacing, 100.0 * ions.kinds])
    periods = np.append(np.where(grid.pbc, grid.spacing * grid.shape, _NO_PERIOD), _NO_PERIOD)
    tree = KDTree(points % periods % periods, boxsize=periods)
    sample = points[np.random.default_rng(0).permutation(len(points))[:_SAMPLED_ATOMS]]

    def mismatch(shift: int) -> float:
        distances = tree.query(sample + shift * grid.spacing[axis] * np.eye(4)[axis])[0]
        near = np.sort(np.minimum(distances[distances < _VACUUM], 2 * _MATCH))
        share = 1.0 if grid.pbc[axis] and len(near) == len(sample) else _SHARE_AT_SURFACES
        best = near[: math.ceil(share * len(near))]
        return math.sqrt(np.mean(best**2)) / share if len(best) else math.inf

    values = np.array([mismatch(shift) for shift in range(shortest - 1, longest + 2)])
    least = (values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:]) & (values[1:-1] < _MATCH)
    return (shortest + np.flatnonzero(least)).tolist()
