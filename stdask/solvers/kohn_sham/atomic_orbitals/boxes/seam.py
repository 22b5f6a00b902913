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

# No two atoms may meet across the seam within this share of the sum of their covalent radii.
_CLOSEST = 0.7
# An atom may lie so many bohr outside, so that a face through a plane of atoms leaves no hole.
_OUTSIDE = 0.7
# The mending reaches so many bohr. Any usual halo is wider, so a core keeps the cell's potential.
_RADIUS = 4.0


@dataclass(frozen=True, eq=False)
class Seam:
    """For each species, the radius within which atoms clash, and the neutral atom's potential."""

    contact_radii: Array
    potentials: Profiles
    radius = _RADIUS

    @classmethod
    def of(cls, species: Sequence[Species]) -> "Seam":
        radii = covalent_radii[[atomic_numbers[element.symbol] for element in species]] / Bohr
        return cls(_CLOSEST * radii, neutral_profiles(species, _RADIUS))

    def atoms_in(self, fragment: Fragment, nearby: Sites, grid: Grid) -> Sites:
        """The atoms in a fragment's box. Of two that clash where it wraps, the outer is dropped."""
        from scipy.spatial import KDTree

        depths = np.full(len(nearby.kinds), np.inf)
        axes = zip(fragment.intervals, nearby.coordinates.T, grid.plane_spacing, strict=True)
        for periodic, (box, along, step) in zip(grid.pbc, axes, strict=True):
            if box.is_cut:
                inside = np.minimum(along - box.start, box.start + box.length - along)
                depths = np.minimum(depths, inside * step)
            elif periodic:
                depths[(along < 0) | (along >= box.length)] = -np.inf
        # Rounding must not decide between the equal atoms of a perfect crystal.
        order = np.lexsort((*nearby.coordinates.round(6).T, -depths.round(6)))
        sites = nearby[order[depths[order] > -_OUTSIDE]]
        positions, radii = sites.coordinates @ grid.steps, self.contact_radii[sites.kinds]

        tree, clashes = KDTree(positions), set()
        for turns in product((-1, 0, 1), repeat=3):
            if np.any(turns, where=[box.is_cut for box in fragment.intervals]):
                moved = KDTree(positions + turns @ fragment.cell(grid))
                near = tree.sparse_distance_matrix(
                    moved, 2 * radii.max(initial=0), output_type="ndarray"
                )
                near = near[near["v"] < radii[near["i"]] + radii[near["j"]]]
                clashes |= {(i, j) for i, j, _ in near.tolist() if i < j}
        is_kept = np.ones(len(positions), bool)
        for deeper, shallower in sorted(clashes):
            is_kept[shallower] &= not is_kept[deeper]
        return sites[is_kept]

    def mending(
        self, fragment: Fragment, nearby: Sites, grid: Grid, atoms: Sites, box: Grid
    ) -> Array:
        """The potential of the box's `atoms`, less that of the cell's atoms folded into the box."""
        of_cell = superpose(fragment.readable(grid), nearby, grid, self.potentials)
        of_box = superpose(Layout.whole(box.shape).region(0), atoms, box, self.potentials)
        return (of_box - fragment.folded(of_cell, grid)).astype(np.float32)
