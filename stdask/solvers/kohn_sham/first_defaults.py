"""The k-points of `defaults = 1`, which runs of stdask 0.1.0 began with and so must keep."""

from itertools import product

import numpy as np

from stdask.arrays import Shape
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.default_mesh import default_mesh, metal_reach
from stdask.system.elements import NONMETALS, OF_WIDE_GAPS
from stdask.system.lattice import gaps_between_layers


def first_mesh(fermions: Fermions, smearing: float, as_metal: bool = False) -> Shape:
    """Its numbers must never change."""
    from scipy.spatial import KDTree

    grid, ions = fermions.grid, fermions.ions
    if not (ions and all(grid.pbc)):
        return default_mesh(fermions, smearing)
    if as_metal or fermions.spin or ions.among(NONMETALS).mean() < 0.3:
        bonds = metal_reach(19.5 if 13 <= len(ions) <= 160 else 13.8, smearing)
    else:
        bonds = 5.9 if ions.among(OF_WIDE_GAPS).any() else 8.9
    positions = ions.sites(grid).coordinates @ grid.steps
    shifts = np.array(list(product((-1, 0, 1) if len(ions) < 500 else (0,), repeat=3))) @ grid.cell
    tree = KDTree((positions + shifts[:, None]).reshape(-1, 3))
    distances = tree.query(positions[:: len(ions) // 500 + 1], k=2)[0][:, 1]
    thickness = bonds * np.clip(np.median(distances), 4.0, 6.5)
    counts = np.ceil(thickness / (grid.plane_spacing * grid.shape)).astype(int)
    counts[gaps_between_layers(positions, grid.cell) > 10.0] = 1
    return tuple((counts if grid.orthogonal else counts | 1).tolist())
