"""Longer boxes beside vacuum, where the two faces of a box cannot match.

A box that has matter at one face and vacuum at the other wraps into a false surface. The electrons
of that surface spill into the vacuum of the core, where nothing screens them. The false surface
also reflects the electrons of a metal, which no twist cancels. Both errors fall with its distance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from ase.data import covalent_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.cuts.geometry import Cut, Interval, LongBox
from stdask.solvers.kohn_sham.cuts.seams import matching_lengths, periodic_tree
from stdask.solvers.kohn_sham.matter import Gap, Matter

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Vacuum begins so many bohr beyond an atom's covalent radius, and not within this multiple of that
# radius. So a vacancy is no vacuum, even in caesium.
_VACUUM, _VACUUM_IN_RADII = 4.5, 2.4
# In bohr: planes of atoms that are farther apart have vacuum between them.
_WIDEST_SPACING = 9.0
# In usual halos: the distance from a core at which a false surface's density no longer matters.
_CLEARANCE = {Gap.NONE: 2.0, Gap.NARROW: 1.6, Gap.WIDE: 1.6}
# In usual halos: the thickness of matter between a flat surface and the false one. The work
# function of aluminium then errs by up to 0.03 eV in workflows/validation/surface_cuts.py.
_THICKNESS = {Gap.NONE: 11.5, Gap.NARROW: 6.0, Gap.WIDE: 0.0}
# In usual halos: the most thickness that a box can afford if it is cut along other axes too.
_THICKNESS_OF_WIDE_BOXES = 6.0
# In bohr: a face moves by up to this distance, so as to lie midway between two planes of atoms.
_FACE_SHIFT = 3.0
# A box grows by up to this factor for faces that match where both have matter.
_LONGER_FOR_A_SEAM = 1.25
_SAMPLED_ATOMS = 2000
ROUGH_CUTS = (
    "cuts across a metal wire or particle along several axes reflect its electrons, and its "
    "forces then err by about 0.1 eV/angstrom; to take such cuts all the same, give method.halo"
)
"""Why `Surfaces.are_rough` cuts are refused."""


@dataclass(frozen=True, eq=False)
class Surfaces:
    """Where a system's atoms end in vacuum, and how long the fragments' boxes must be there."""

    fermions: Fermions
    usual_halo: float
    """The least automatic halo, in bohr."""
    _exposed: dict[tuple[int, Cut], list[int]] = field(default_factory=dict)

    def cleared(self, cuts: Sequence[Cut]) -> tuple[Cut, ...]:
        """These cuts, with a longer box for each fragment whose usual box would meet vacuum."""
        if not (axes := self._exposed_axes(cuts)):
            return tuple(cuts)
        halos = _THICKNESS[self._gap] if len(axes) == 1 else 0.0
        if sum(cut.count > 1 for cut in cuts) > 1:
            halos = min(halos, _THICKNESS_OF_WIDE_BOXES)
        return tuple(
            replace(cut, long_boxes=self._long_boxes(axis, cut, halos * self.usual_halo))
            for axis, cut in enumerate(cuts)
        )

    def are_rough(self, cuts: Sequence[Cut]) -> bool:
        """Whether these `cleared` cuts cross a metal's outer surface along several axes.

        No box of such a wire or particle can be thick enough. A pore is no outer surface, and a
        magnetic oxide does not count as a metal here.
        """
        axes = [
            axis
            for axis, cut in enumerate(cuts)
            if cut.long_boxes
            and any(self._holds_a_gap(axis, box) for box in self._intervals(axis, cut))
        ]
        return len(axes) > 1 and self._is_metal

    def exposed(self, cuts: Sequence[Cut]) -> set[tuple[int, int]]:
        """The axis, and the index along it, of each fragment whose usual box would meet vacuum."""
        usual = enumerate(replace(cut, long_boxes=()) for cut in cuts)
        return {(axis, core) for axis, cut in usual for core in self._exposed_cores(axis, cut)}

    def _exposed_axes(self, cuts: Sequence[Cut]) -> list[int]:
        return [axis for axis, cut in enumerate(cuts) if self._exposed_cores(axis, cut)]

    def _exposed_cores(self, axis: int, cut: Cut) -> list[int]:
        """The indices, along the axis, of the fragments whose usual boxes meet vacuum."""
        if cut.count == 1 or not self.fermions.ions:
            return []
        if (axis, cut) not in self._exposed:
            self._exposed[axis, cut] = [
                number
                for number, box in enumerate(self._intervals(axis, cut))
                if self._holds_a_gap(axis, box) or self._wraps_into_vacuum(axis, box)
            ]
        return self._exposed[axis, cut]

    def _holds_a_gap(self, axis: int, box: Interval) -> bool:
        """Whether a layer of vacuum runs across the whole cell, within the box or just beyond."""
        step = self.fermions.grid.plane_spacing[axis]
        spacing, margin = _WIDEST_SPACING / step, (_WIDEST_SPACING + _VACUUM) / step
        start, stop = box.start - margin, box.stop + margin
        planes = self._atoms_between(axis, start, stop)[1]
        return bool(np.diff([start, *np.unique(planes.round(1)), stop]).max() > spacing)

    def _wraps_into_vacuum(self, axis: int, box: Interval) -> bool:
        """Whether the box has images of atoms just beyond its faces, where the cell has vacuum."""
        grid = self.fermions.grid
        depth = self.usual_halo / grid.plane_spacing[axis]
        for first, shift in ((box.start, box.length), (box.stop - depth, -box.length)):
            atoms = self._atoms_between(axis, first, first + depth)[0]
            atoms = np.random.default_rng(0).permutation(atoms)[:_SAMPLED_ATOMS]
            images = (self._coordinates[atoms] + shift * np.eye(3)[axis]) * grid.spacing
            distances, nearest = self._tree.query(images)
            if (distances > self._reaches[nearest]).any():
                return True
        return False

    def _long_boxes(self, axis: int, cut: Cut, thickness: float) -> tuple[LongBox, ...]:
        grid, cores = self.fermions.grid, self._exposed_cores(axis, cut)
        if not cores:
            return ()
        points, step = grid.shape[axis], grid.plane_spacing[axis]
        clearance = math.ceil(_CLEARANCE[self._gap] * self.usual_halo / step)
        least = max(cut.length, math.ceil(points / cut.count) + 2 * clearance)
        seams = matching_lengths(self.fermions, axis, least, int(_LONGER_FOR_A_SEAM * least))
        length = least if thickness else min(seams, default=least)
        wider = replace(cut, length=length, outer_halo=max(cut.outer_halo, clearance))
        intervals, boxes = self._intervals(axis, wider), []
        for core in cores:
            start, stop = intervals[core].start, intervals[core].stop
            if thickness and len(planes := self._atoms_between(axis, start, stop)[1]):
                start = self._face(axis, start, planes.max() - thickness / step, -1, clearance)
                stop = self._face(axis, stop, planes.min() + thickness / step, 1, clearance)
            boxes.append(LongBox(core, start, stop))
        return tuple(boxes)

    def _face(self, axis: int, nearest: int, deepest: float, outwards: int, clearance: int) -> int:
        """The grid point for a box's face: clear of atoms in vacuum, or else near `deepest`."""
        shift = _FACE_SHIFT / self.fermions.grid.plane_spacing[axis]
        # All lengths below are in grid steps, outwards from the nearest face that is allowed.
        reach = max(outwards * (deepest - nearest), shift)
        extent = reach + clearance + 2 * shift
        planes = self._atoms_between(axis, nearest - extent, nearest + extent)[1]
        planes = np.unique((outwards * (planes - nearest)).round(2))
        faces = np.arange(math.floor(reach + shift) + 1)
        behind = faces[:, None] - planes
        is_clear = ((behind > clearance) | (behind < -shift)).all(axis=1)
        if is_clear.any():
            return nearest + outwards * int(is_clear.argmax())
        # Take the gap nearest to the deepest point, among those that are about the widest.
        middles, widths = (planes[1:] + planes[:-1]) / 2, np.diff(planes)
        merits = np.where(abs(middles - reach) <= shift, widths - abs(middles - reach) / 4, -np.inf)
        is_between = np.isfinite(merits).any()
        return nearest + outwards * round(middles[merits.argmax()] if is_between else reach)

    def _atoms_between(self, axis: int, start: float, stop: float) -> tuple[Array, Array]:
        """The indices and grid coordinates of the atoms and images between two planes."""
        grid, (order, along) = self.fermions.grid, self._sorted[axis]
        period = grid.shape[axis]
        turns = np.arange(start // period, stop // period + 1) if grid.pbc[axis] else np.zeros(1)
        parts = [slice(*np.searchsorted(along, [start, stop] - turn * period)) for turn in turns]
        images = [along[part] + turn * period for part, turn in zip(parts, turns, strict=True)]
        return np.concatenate([order[part] for part in parts]), np.concatenate(images)

    def _intervals(self, axis: int, cut: Cut) -> list[Interval]:
        return cut.intervals(self.fermions.grid.shape[axis], self.fermions.grid.pbc[axis])

    @cached_property
    def _gap(self) -> Gap:
        assert self.fermions.ions
        return Matter.of(self.fermions.ions, self.fermions.grid.cell, self.fermions.is_metal).gap

    @cached_property
    def _is_metal(self) -> bool:
        assert self.fermions.ions
        return Matter.of(self.fermions.ions, self.fermions.grid.cell).gap is Gap.NONE

    @cached_property
    def _coordinates(self) -> Array:
        assert self.fermions.ions
        return self.fermions.ions.sites(self.fermions.grid).coordinates

    @cached_property
    def _sorted(self) -> list[tuple[Array, Array]]:
        """For each axis, the atoms in their order along it, and their coordinates."""
        return [(np.argsort(along), np.sort(along)) for along in self._coordinates.T]

    @cached_property
    def _reaches(self) -> Array:
        """For each atom, the distance in bohr at which vacuum begins."""
        ions = self.fermions.ions
        assert ions
        radii = covalent_radii[ions.numbers] / Bohr
        return np.maximum(radii + _VACUUM, _VACUUM_IN_RADII * radii)

    @cached_property
    def _tree(self) -> "KDTree":
        return periodic_tree(self._coordinates * self.fermions.grid.spacing, self.fermions.grid)
