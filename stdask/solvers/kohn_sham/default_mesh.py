"""The default k-points: a mesh that stands for a supercell as thick as its kind of matter needs."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from stdask.arrays import Array, Shape
from stdask.orbitals.kpoints import SLIGHT_STRAIN, Offsets, keeps_supercell
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.hot import hot_reach
from stdask.solvers.kohn_sham.matter import MOLECULAR_BOND, Gap, Matter
from stdask.system.boundary import PERIODIC
from stdask.system.grid import Grid
from stdask.system.lattice import cell_heights, gaps_between_layers, lattice_rotations, reduction

# A reach is the supercell's thickness in bond lengths, so that scaling a cell keeps its mesh.
# gallery.py and defaults.py in workflows/validation/ measure the errors that the reaches leave.
# Gaps narrow down the periodic table, so each of these holds from an atomic number on.
_GAP_REACHES = {Gap.WIDE: {1: 5.9, 29: 7.5}, Gap.NARROW: {1: 8.9, 11: 11.4, 31: 13.5}}
_CHAIN_REACH = 10.5  # for insulators with straight bridges between metal atoms, such as SrTiO₃
# A cell this many bonds thick gets Γ alone, since the next mesh would cost ten times as much. Where
# Γ is too little, `offsets_beside_gamma` adds points whose orbitals are real.
_GAMMA_REACHES = {Gap.WIDE: 7.4, Gap.NARROW: 8.9}
# In a cube, the errors of an even mesh partly cancel, and this share of the thickness serves.
_SHARE_IN_A_CUBE = 0.79
# A metal's reach at a smearing of 0.01 hartree, and its limits at other smearings.
_METAL_REACH, _AT_SMEARING, _METAL_REACH_LIMITS = 19.4, 0.01, (8.9, 22.0)
# Bonds count as at least 4 bohr long. Molecular matter needs a supercell of 21 bohr.
_SHORTEST_BOND, _MOLECULAR_THICKNESS = 4.0, 21.0
# A model's reach. Its bond is aluminium's in bohr, scaled by the ratio of the Fermi wave numbers.
_MODEL_REACH, _METAL_BOND, _METAL_WAVE_NUMBER = 13.8, 5.4, 0.9
# Factors on a model's reach, since a density matrix falls more slowly in fewer dimensions.
_REACH_BY_DIMENSION = {1: 8.0, 2: 2.0, 3: 1.0}
# Layers this many bohr apart need no k-points between them, if adsorbates leave half of the gap.
_VACUUM = 10.0
# A mesh with the lattice's symmetry is preferred, even if it has this many times the points.
_WORTH_OF_SYMMETRY = 2.0


def default_mesh(fermions: Fermions, smearing: float, is_hot: bool = False) -> Shape:
    """The mesh for this width of the smearing. If `is_hot`, that width is a temperature."""
    grid, ions = fermions.grid, fermions.ions
    if not any(grid.pbc):
        return (1,) * grid.dimension
    if not all(grid.pbc):  # An open box gets the mesh of a supercell with ample vacuum.
        stretch = np.where(grid.pbc, 1, 1 + 2 * _VACUUM / cell_heights(grid.cell))[:, None]
        supercell = replace(fermions, grid=replace(grid, cell=grid.cell * stretch, pbc=PERIODIC))
        return tuple(np.where(grid.pbc, default_mesh(supercell, smearing, is_hot), 1).tolist())
    if not ions:
        return _model_mesh(grid, _METAL_WAVE_NUMBER / fermions.wave_number, smearing)
    # The cell whose lattice planes lie farthest apart is the same however skewed the given one is.
    change = reduction(np.linalg.inv(grid.cell).T)
    cell = np.linalg.inv(change.T) @ grid.cell
    matter, heights = Matter.of(ions, cell, fermions.is_metal), cell_heights(cell)
    counts = _counts(matter, heights, smearing, _is_cubic(cell)).astype(int)
    if is_hot:
        counts = np.minimum(counts, np.ceil(hot_reach(fermions, smearing) / heights).astype(int))
    has_vacuum = gaps_between_layers(matter.positions, cell) > _VACUUM
    has_vacuum &= gaps_between_layers(ions.positions, cell) > _VACUUM / 2
    counts[has_vacuum] = 1
    if _is_oblique(cell):
        counts |= 1  # An even mesh would need further offsets.
    return _on_given_axes(counts, change, grid.cell, is_bulk=not has_vacuum.any())


def offsets_beside_gamma(fermions: Fermions) -> Offsets:
    """The points on the zone's edge that a large semiconductor needs, if its mesh is Γ alone.

    Γ leaves 2.3 meV per atom in a cube of 512 silicon atoms, and 6 in germanium. Three more points
    cancel every image of the cell except those whose lattice vector is even or has one chosen
    pattern of odd components. The pattern is the one whose nearest image lies farthest away.
    """
    ions, grid = fermions.ions, fermions.grid
    if not (ions and all(grid.pbc)):
        return ()
    cell = reduction(grid.cell) @ grid.cell
    matter, heights = Matter.of(ions, cell, fermions.is_metal), cell_heights(cell)
    if matter.gap is not Gap.NARROW or gaps_between_layers(matter.positions, cell).max() > _VACUUM:
        return ()
    if heights.min() >= _gap_reach(matter) * max(matter.bond, _SHORTEST_BOND):
        return ()
    steps = np.array(list(product(range(-2, 3), repeat=3))) @ reduction(grid.cell)
    lengths, odd = np.linalg.norm(steps @ grid.cell, axis=1), steps % 2
    corners = [corner for corner in product((0, 1), repeat=3) if any(corner)]
    nearest = np.array([lengths[(odd == corner).all(axis=1)].min() for corner in corners])
    # Of equally good patterns the first is taken, and a slight strain must not change that.
    farthest = corners[np.argmax(nearest > (1 - 2 * SLIGHT_STRAIN) * nearest.max())]
    if _is_light(matter) and _is_cubic(grid.cell):
        return (farthest,)  # This one point takes silicon to 1.8 meV per atom.
    return tuple(corner for corner in corners if np.dot(corner, farthest) % 2 == 0)


def has_finest_gapped_mesh(fermions: Fermions) -> bool:
    """Whether the matter is a heavy semiconductor, whose mesh is fine enough for a semimetal."""
    assert fermions.ions
    matter = Matter.of(fermions.ions, fermions.grid.cell, is_metal=False)
    return matter.gap is Gap.NARROW and matter.heavy >= max(_GAP_REACHES[Gap.NARROW])


def _counts(matter: Matter, heights: Array, smearing: float, is_cubic: bool) -> Array:
    bond = max(matter.bond, _SHORTEST_BOND)
    if matter.gap is Gap.NONE:
        # A metal's error swings with the count, so rounding up would be no better than down.
        return np.maximum(np.rint(_metal_reach(_METAL_REACH, smearing) * bond / heights), 1)
    if matter.gap is Gap.WIDE and matter.bond < MOLECULAR_BOND:
        return np.ceil(_MOLECULAR_THICKNESS / heights)
    if heights.min() >= _GAMMA_REACHES[matter.gap] * bond:
        return np.ones(3)
    wanted = (_CHAIN_REACH if matter.has_chains else _gap_reach(matter)) * bond / heights
    fewer = 2 * (wanted.mean() // 2)
    if is_cubic and _is_light(matter) and fewer >= _SHARE_IN_A_CUBE * wanted.mean():
        return np.full(3, fewer)
    return np.ceil(wanted)


def _gap_reach(matter: Matter) -> float:
    return max(reach for first, reach in _GAP_REACHES[matter.gap].items() if matter.heavy >= first)


def _is_light(matter: Matter) -> bool:
    """Whether the matter is a semiconductor of elements before gallium."""
    return matter.gap is Gap.NARROW and matter.heavy < max(_GAP_REACHES[Gap.NARROW])


def _is_oblique(cell: Array) -> bool:
    directions = cell / np.linalg.norm(cell, axis=1, keepdims=True)
    return bool(np.abs(directions @ directions.T - np.eye(3)).max() > SLIGHT_STRAIN)


def _is_cubic(cell: Array) -> bool:
    heights = cell_heights(cell)
    return not _is_oblique(cell) and bool(np.ptp(heights) < SLIGHT_STRAIN * heights.max())


def _metal_reach(usual: float, smearing: float) -> float:
    sharpness = math.sqrt(_AT_SMEARING / max(smearing, 1e-12))
    return float(np.clip(usual * sharpness, *_METAL_REACH_LIMITS))


def _model_mesh(grid: Grid, scale: float, smearing: float) -> Shape:
    bonds = _metal_reach(_MODEL_REACH, smearing * scale**2) * _REACH_BY_DIMENSION[grid.dimension]
    counts = np.ceil(bonds * scale * _METAL_BOND / cell_heights(grid.cell)).astype(int)
    return tuple((counts if grid.orthogonal else counts | 1).tolist())


def _on_given_axes(counts: Array, change: Array, cell: Array, is_bulk: bool) -> Shape:
    """The cheapest mesh along `cell`'s axes that is as good as `counts` in the reduced cell."""
    only_permutes = (np.abs(change).sum(axis=1) == 1).all()
    safe = counts @ np.abs(change) if only_permutes else np.full(3, counts.max())
    # A mesh must cancel every lattice vector inside the supercell of `counts`.
    inside = np.indices(2 * counts - 1).reshape(3, -1).T + 1 - counts
    vectors = inside[inside.any(axis=1)] @ np.rint(np.linalg.inv(change.T)).astype(int)
    rotations, heights = lattice_rotations(cell, SLIGHT_STRAIN / 10), cell_heights(cell)
    alike = is_bulk & np.isclose(heights[:, None], heights, rtol=SLIGHT_STRAIN / 10)

    def cost(mesh: Shape) -> float:
        if np.subtract.outer(mesh, mesh)[alike].any() or not (vectors % mesh).any(axis=1).all():
            return math.inf
        is_symmetric = keeps_supercell(mesh, rotations).all()
        return math.prod(mesh) * (1 if is_symmetric else _WORTH_OF_SYMMETRY)

    return min([tuple(safe.tolist()), *product(sorted(set(counts.tolist())), repeat=3)], key=cost)
