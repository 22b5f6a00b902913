"""Where a box wraps, the atoms of its two faces meet, and their potential must follow them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.species import Species
from stdask.solvers.kohn_sham.cuts.faces import neutral_profiles
from stdask.solvers.kohn_sham.cuts.geometry import Fragment
from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, Sites, superpose

# Of the sum of their covalent radii: no two atoms may meet more closely across the seam.
_CLOSEST = 0.7
# In bohr: how far outside an atom may lie, so that a face through a plane of atoms leaves no hole.
_OUTSIDE = 0.7
# In bohr. It is less than any usual halo, so a core keeps the cell's own potential.
_RADIUS = 4.0


@dataclass(frozen=True, eq=False)
class Seam:
    """By species: the atoms' radii for that, and the potentials of their neutral atoms."""

    contact_radii: Array
    potentials: Profiles
    radius = _RADIUS

    @classmethod
    def of(cls, species: Sequence[Species]) -> "Seam":
        radii = covalent_radii[[atomic_numbers[one.symbol] for one in species]] / Bohr
        return cls(_CLOSEST * radii, neutral_profiles(species, _RADIUS))

    def atoms_in(self, fragment: Fragment, nearby: Sites, grid: Grid) -> Sites:
        """Those in the box. Of two that clash across the seam, the one nearer to it is left out."""
        from scipy.spatial import KDTree

        depths = np.full(len(nearby.kinds), np.inf)
        axes = zip(fragment.intervals, nearby.coordinates.T, grid.plane_spacing, strict=True)
        for periodic, (one, along, step) in zip(grid.pbc, axes, strict=True):
            if one.is_cut:
                inside = np.minimum(along - one.start, one.start + one.length - along)
                depths = np.minimum(depths, inside * step)
            elif periodic:
                depths[(along < 0) | (along >= one.length)] = -np.inf
        # Rounding must not decide between the equal atoms of a perfect crystal.
        order = np.lexsort((*nearby.coordinates.round(6).T, -depths.round(6)))
        sites = nearby[order[depths[order] > -_OUTSIDE]]
        positions, radii = sites.coordinates @ grid.steps, self.contact_radii[sites.kinds]

        tree, clashes = KDTree(positions), set()
        for turns in product((-1, 0, 1), repeat=3):
            if any(
                turn and one.is_cut for turn, one in zip(turns, fragment.intervals, strict=True)
            ):
                moved = KDTree(positions + turns @ fragment.cell(grid))
                near = tree.sparse_distance_matrix(
                    moved, 2 * radii.max(initial=0), output_type="ndarray"
                )
                near = near[near["v"] < radii[near["i"]] + radii[near["j"]]]
                clashes |= {(i, j) for i, j, _ in near.tolist() if i < j}
        is_kept = np.ones(len(positions), bool)
        for deeper, other in sorted(clashes):
            is_kept[other] &= not is_kept[deeper]
        return sites[is_kept]

    def mending(
        self, fragment: Fragment, nearby: Sites, grid: Grid, own: Sites, box: Grid
    ) -> Array:
        """The potential of the box's own atoms, less that of the cell's as the box has it."""
        of_cell = superpose(fragment.readable(grid), nearby, grid, self.potentials)
        of_box = superpose(Layout.whole(box.shape).region(0), own, box, self.potentials)
        return (of_box - fragment.folded(of_cell, grid)).astype(np.float32)
