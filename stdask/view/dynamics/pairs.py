"""Radial distribution functions: g(r) = V ⟨n(r)⟩ / (N_a N_b 4πr² dr) for the elements a and b.

n(r) counts the pairs of an atom a in the cell and an atom b, or any image of one, between r and
r + dr. So N_b / V times the integral of 4πr² g is the number of b around an a, in any cell.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.spatial import KDTree

from stdask.arrays import Array
from stdask.system.lattice import cell_heights


@dataclass(frozen=True, eq=False)
class PairDistribution:
    """The partial functions of all pairs of elements, averaged over frames."""

    radii: Array
    """The middles of the shells."""
    values: dict[tuple[str, str], Array]
    """g(r). With an open axis there is no density, and it is the number of b per a and length."""


def pair_distribution(
    frames: Iterable[tuple[Array, Array]], pbc: Array, elements: Mapping[str, Array], edges: Array
) -> PairDistribution:
    """The functions of frames of positions and cell, in shells between `edges` from 0 on."""
    pairs = list(combinations_with_replacement(elements, 2))
    sums, count = np.zeros((len(pairs), len(edges) - 1)), 0
    for positions, cell in frames:
        count += 1
        if pbc.any():
            cell = minkowski_reduce(cell, pbc)[0]  # A skewed cell would need many more images.
        trees = {
            symbol: _trees(positions[atoms], cell, pbc, edges[-1])
            for symbol, atoms in elements.items()
        }
        for row, (first, second) in zip(sums, pairs, strict=True):
            # The count up to the first edge is that of each atom with itself.
            found = trees[first][0].count_neighbors(trees[second][1], edges, cumulative=False)[1:]
            weight = abs(np.linalg.det(cell)) / len(elements[second]) if pbc.all() else 1.0
            row += weight * found / len(elements[first])
    shells = 4 * np.pi / 3 * np.diff(edges**3) if pbc.all() else np.diff(edges)
    values = dict(zip(pairs, sums / count / shells, strict=True))
    return PairDistribution((edges[1:] + edges[:-1]) / 2, values)


def shortest_period(cell: Array, pbc: Array) -> float:
    """The distance from an atom to its nearest image, which is infinite for a molecule."""
    if not pbc.any():
        return np.inf
    return float(np.linalg.norm(minkowski_reduce(cell, pbc)[0][pbc], axis=1).min())


def _trees(positions: Array, cell: Array, pbc: Array, reach: float) -> tuple[KDTree, KDTree]:
    """A tree of the atoms, wrapped into the cell, and one with their images within reach of it."""
    fractions = positions @ np.linalg.inv(cell)
    fractions[:, pbc] %= 1
    wrapped = points = fractions @ cell
    for axis in np.flatnonzero(pbc):
        margin = reach / cell_heights(cell)[axis]
        shifts = np.arange(-np.ceil(margin), np.ceil(margin) + 1)
        shift, atom = np.nonzero(np.abs(fractions[:, axis] + shifts[:, None] - 0.5) <= 0.5 + margin)
        # The points are shifted, and not made anew, so that an atom is exactly at its own place.
        points = points[atom] + shifts[shift, None] * cell[axis]
        fractions = fractions[atom]
    return KDTree(wrapped, balanced_tree=False), KDTree(points, balanced_tree=False)
