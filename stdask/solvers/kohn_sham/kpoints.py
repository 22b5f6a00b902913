"""Monkhorst–Pack meshes, Phys. Rev. B 13, 5188 (1976), along the axes that stay whole."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from ase.data import atomic_numbers

from stdask.arrays import Array, Shape
from stdask.pseudopotentials.ions import Ions
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.fragments import TWIST
from stdask.solvers.kohn_sham.plane_waves import KPoint
from stdask.system.grid import Grid

# How thick the supercell is that a mesh stands for, in bond lengths. So a cell keeps its mesh along
# an equation of state. A metal's grows as its smearing falls.
_WIDE_GAP_REACH, _GAP_REACH = 5.9, 8.9
_METAL_REACH, _AT_SMEARING, _LONGEST_REACH = 13.8, 0.01, 22.0
# Cells of so many atoms serve for defects, whose energy counts per cell and not per atom.
_DEFECT_CELLS, _DEFECT_REACH = range(13, 161), 19.5
# In bohr: shorter bonds, such as hydrogen's, and longer ones count as these.
_BOND_LENGTHS = (4.0, 6.5)
# A model is scaled to aluminium by its Fermi wave number.
_METAL_BOND, _METAL_WAVE_NUMBER = 5.4, 0.9
# A density matrix falls more slowly in fewer dimensions.
_REACH_BY_DIMENSION = {1: 8.0, 2: 2.0, 3: 1.0}
# Layers of atoms this far apart hardly feel each other's phase.
_VACUUM = 10.0
_OF_WIDE_GAPS = ("H", "O", "F", "Cl", "He", "Ne", "Ar")
_NONMETALS = frozenset(
    [1, 2, *range(5, 11), *range(14, 19), *range(32, 37), *range(51, 55), 85, 86]
)


def seems_metallic(fermions: Fermions) -> bool:
    """By composition alone. A run warns if it finds a metal where none was expected."""
    if not (ions := fermions.ions):
        return True
    nonmetal = np.array([atomic_numbers[one.symbol] in _NONMETALS for one in ions.species])
    return bool(fermions.spin or nonmetal[ions.kinds].mean() < 0.3)


def default_mesh(fermions: Fermions, smearing: float, metallic: bool) -> Shape:
    grid, ions = fermions.grid, fermions.ions
    if not grid.periodic:
        return (1,) * grid.dimension
    scale = 1.0 if ions else _METAL_WAVE_NUMBER / fermions.wave_number
    if metallic:
        sharpness = math.sqrt(_AT_SMEARING / max(smearing * scale**2, 1e-12))
        usual = _DEFECT_REACH if len(ions or ()) in _DEFECT_CELLS else _METAL_REACH
        bonds = float(np.clip(usual * sharpness, _GAP_REACH, _LONGEST_REACH))
    else:
        is_wide = ions and any(one.symbol in _OF_WIDE_GAPS for one in ions.species)
        bonds = _WIDE_GAP_REACH if is_wide else _GAP_REACH
    bond = _bond_length(ions, grid) if ions else scale * _METAL_BOND
    reach = bonds * bond * _REACH_BY_DIMENSION[grid.dimension]
    heights = grid.plane_spacing * grid.shape
    counts = np.ceil(reach / heights).astype(int)
    if ions:
        levels = np.sort(ions.sites(grid).coordinates / grid.shape, axis=0)
        gaps = np.diff(levels, axis=0, append=levels[:1] + 1).max(axis=0)
        counts[gaps * heights > _VACUUM] = 1
    if not grid.orthogonal:  # An even mesh, which is shifted, would break the lattice's symmetry.
        counts |= 1
    return tuple(counts.tolist())


def _bond_length(ions: Ions, grid: Grid) -> float:
    """The median distance to the nearest neighbour."""
    from scipy.spatial import KDTree

    positions = ions.sites(grid).coordinates @ grid.steps
    # In a large cell, most atoms have their neighbours without any image.
    shifts = np.array(list(product((-1, 0, 1) if len(ions) < 500 else (0,), repeat=3))) @ grid.cell
    tree = KDTree((positions + shifts[:, None]).reshape(-1, 3))
    distances = tree.query(positions[:: len(ions) // 500 + 1], k=2)[0][:, 1]
    return float(np.clip(np.median(distances), *_BOND_LENGTHS))


def weighted_points(
    mesh: Shape, cut: Sequence[bool], rotations: Array | None = None
) -> dict[KPoint, float]:
    """One point for each set that time reversal and the rotations relate.

    Cut axes are twisted, and time reversal would undo that.
    """
    counts = np.where(cut, 1, mesh)
    # In units of half a step, where every point is a whole number.
    points = np.array(list(product(*(range(1 - count, count, 2) for count in counts))))
    leaders = np.arange(len(points))
    identity = np.eye(len(mesh))[None]
    for rotation in identity if rotations is None else rotations:
        for sign in (1,) if any(cut) else (1, -1):
            steps = (sign * (points / counts) @ rotation * counts + counts - 1) / 2
            on_mesh = np.abs(steps - np.rint(steps)).max(axis=1) < 1e-6
            images = np.ravel_multi_index(tuple(np.rint(steps).astype(int).T), counts, mode="wrap")
            leaders = np.where(on_mesh, np.minimum(leaders, images), leaders)
    chosen, sizes = np.unique(leaders, return_counts=True)
    kpoints = np.where(cut, TWIST, points[chosen] / (2 * counts))
    return dict(zip(map(tuple, kpoints.tolist()), (sizes / len(points)).tolist(), strict=True))
