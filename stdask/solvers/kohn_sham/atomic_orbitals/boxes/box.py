"""A box: the periodic cell around one fragment's interior, or core. Its atoms and matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from stdask.arrays import Array, Region
from stdask.bases.basis import Basis
from stdask.orbitals.kpoints import KPoint
from stdask.parallel.layout import Layout, split_evenly
from stdask.pseudopotentials.species import Species
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.seam import Seam
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import EDGE, Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import Tables, tables_of
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres, Pairs
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.shells import AtomMatrices, difference
from stdask.solvers.kohn_sham.cuts.geometry import Cut, Fragment, Interval
from stdask.system.boundary import PERIODIC
from stdask.system.grid import Grid
from stdask.system.superposition import Sites


@dataclass(frozen=True, eq=False)
class SharedByBoxes:
    """The grid, k-points, bases and tables that are the same for all periodic fragments."""

    grid: Grid
    intervals: Sequence[Mapping[int, Interval]]
    """For each axis, the boxes' intervals by the first point of their core."""
    kpoints: Mapping[KPoint, float]
    bases: Sequence[Basis]
    tables: Tables
    species: Sequence[Species]
    seam: Seam
    site_reach: Array
    """The distance from a core to the farthest site that it needs, along each axis."""

    @classmethod
    def of(
        cls,
        fermions: Fermions,
        cuts: Sequence[Cut],
        kpoints: Mapping[KPoint, float],
        bases: tuple[Basis, ...],
    ) -> "SharedByBoxes":
        assert fermions.ions
        grid, species, intervals, halos = fermions.grid, fermions.ions.species, [], []
        axes = zip(cuts, grid.shape, grid.pbc, grid.plane_spacing, strict=True)
        for cut, points, periodic, step in axes:
            starts = accumulate(split_evenly(points, cut.count), initial=0)
            intervals.append(dict(zip(starts, cut.intervals(points, periodic), strict=False)))
            halos.append(step * (_widest_halo(cut, points, periodic) + cut.softness + 1))
        tables, seam = tables_of(bases, species, fermions.projections), Seam.of(species)
        reach = np.add(halos, seam.radius)
        return cls(grid, intervals, kpoints, bases, tables, species, seam, reach)

    def fragment(self, core: Region) -> Fragment:
        axes = zip(self.intervals, core, strict=True)
        return Fragment(tuple(axis[part.start] for axis, part in axes))


@dataclass(frozen=True, eq=False)
class BoxPotential:
    """One spin's V and v_tau on a periodic fragment's grid, and its matrices on the atoms there."""

    local: Array
    v_tau: Array | None
    matrices: AtomMatrices

    def __sub__(self, earlier: "BoxPotential") -> "BoxPotential":
        v_tau = None if self.v_tau is None else self.v_tau - earlier.v_tau
        matrices = difference(self.matrices, earlier.matrices)
        return BoxPotential(self.local - earlier.local, v_tau, matrices)


@dataclass(frozen=True, eq=False)
class Box:
    """A fragment as a periodic cell: its grid starts at its corner, and its atoms count from 0."""

    fragment: Fragment
    centres: Centres
    atoms: Array
    """Each atom's index in the whole system."""
    shares: Array
    """The core's weight at each atom."""
    whole: Chunk
    """All points of the box."""
    patch: Chunk
    """The points at which the core has weight."""
    core_overlap: Matrix
    """∫ c φ_i φ_j, for the core's weight c."""
    projection: Matrix | None
    """B = ⟨φ|β⟩, kept only if a term gives the atoms occupation matrices."""
    mending: Array
    """The potential that corrects for the atoms that meet where the box wraps."""
    electrons: float
    """The electrons of the box's neutral atoms."""

    @classmethod
    def of(
        cls, nearby: Sites, region: Region, shared: SharedByBoxes, shapes: Shapes
    ) -> "Box | None":
        """The box around the grid's `region`, or None if no atom reaches that region."""
        fragment, tables = shared.fragment(region), shared.tables
        grid = Grid(fragment.cell(shared.grid), fragment.shape, PERIODIC, np.zeros(3))
        chosen = shared.seam.atoms_in(fragment, nearby, shared.grid)
        if not len(chosen.atoms):
            return None
        corner, radius = [axis.start for axis in fragment.intervals], tables.orbitals.radii.max()
        places = (chosen.coordinates - corner) % grid.shape
        home = Sites(places, chosen.kinds, np.arange(len(places)))
        beyond = max(EDGE * grid.spacing.sum(), tables.projectors.radii.max())
        centres = Centres.around(home, grid, len(shared.bases), 2 * radius + beyond)
        images = centres.with_images(max(radius, shared.seam.radius))

        regions = *Layout.whole(grid.shape).regions, _in_box(fragment, shared.grid)
        whole, patch = (Chunk.of(images, points, centres, shared.bases) for points in regions)
        if not len(patch.atoms):
            return None
        shares = map(Interval.core_weight, fragment.intervals, chosen.coordinates.T)
        overlap = on_grid.potential_matrix(patch, fragment.core_weights(shared.grid), shapes)
        projection = None
        if tables.shells.places:
            reached = Pairs.of_cell(centres, tables.orbitals, tables.projectors)
            projection = tables.projection.matrix(reached)
        return cls(
            fragment,
            centres,
            chosen.atoms,
            np.prod([*shares], axis=0),
            whole,
            patch,
            Matrix(overlap.pairs, overlap.values.astype(shapes.dtype)),
            projection,
            shared.seam.mending(fragment, nearby, shared.grid, images, grid),
            sum(shared.species[kind].valence for kind in chosen.kinds),
        )


def _widest_halo(cut: Cut, points: int, periodic: bool) -> int:
    """The widest halo on either side of any core, in points."""
    edges = pairwise(accumulate(split_evenly(points, cut.count), initial=0))
    boxes = zip(cut.intervals(points, periodic), edges, strict=True)
    return max(max(first - box.start, box.start + box.length - end) for box, (first, end) in boxes)


def _in_box(fragment: Fragment, grid: Grid) -> Region:
    """The points at which the fragment's core has weight, counted from its box's corner."""
    parts = zip(fragment.intervals, fragment.patch(grid), strict=True)
    return tuple(slice(part.start - box.start, part.stop - box.start) for box, part in parts)
