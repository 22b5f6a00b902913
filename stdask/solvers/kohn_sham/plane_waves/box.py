"""One fragment's box with its potential and atoms: all that its k-points share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from stdask.arrays import Array, Shape
from stdask.bases.basis import Basis
from stdask.orbitals.pseudo_atom import starting_orbitals
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.species import Species
from stdask.solvers.kohn_sham.cuts.geometry import Fragment, Interval
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import Hamiltonian
from stdask.solvers.kohn_sham.plane_waves.projectors import (
    BoxAtoms,
    ProjectorSet,
    ReciprocalProjectors,
)
from stdask.solvers.kohn_sham.plane_waves.real_space import RealSpaceProjectors, spheres_around
from stdask.solvers.kohn_sham.plane_waves.transform import Transform, mesh_shape, resampled
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves
from stdask.system.grid import Grid
from stdask.system.superposition import Sites

# Oversamplings. The first is exact. The second aliases only the shortest waves of the density, far
# less than a halo errs. The third serves the eigensolver's inner steps.
EXACT_MESH, REDUCED_MESH, ROUGH_MESH = 2.0, 1.5, 1.15
_PROJECTOR_TOLERANCES = {EXACT_MESH: 2e-5, REDUCED_MESH: 3e-4}
_SEAM_CONTRAST = 1.2
# A point of a real-space sphere costs as much as so many real plane waves in a matrix product.
_SPHERE_POINT_COST = 9


@dataclass(frozen=True, eq=False)
class PlaneWaveBasis:
    """The cutoff, and the species' projectors in the forms that it needs."""

    cutoff: float
    valences: tuple[float, ...] = ()
    reciprocal: tuple[ProjectorSet, ...] = ()
    atomic: tuple[ProjectorSet, ...] = ()
    """The free atoms' orbitals."""
    real_space: dict[float, tuple[ProjectorSet, ...]] = field(default_factory=dict)
    """By the mesh's oversampling."""
    span: tuple[ProjectorSet, ...] = ()
    """The atomic orbitals to which the bands are restricted, if any."""

    @classmethod
    def of(
        cls, cutoff: float, species: Sequence[Species], bases: Sequence[Basis] = ()
    ) -> "PlaneWaveBasis":
        real_space = {
            mesh: tuple(ProjectorSet.in_real_space(one, cutoff, mesh, tolerance) for one in species)
            for mesh, tolerance in _PROJECTOR_TOLERANCES.items()
        }
        reciprocal = tuple(
            ProjectorSet.in_reciprocal_space(one.projectors, cutoff) for one in species
        )
        atomic = tuple(
            ProjectorSet.in_reciprocal_space(
                starting_orbitals(one) if one.projectors else (), cutoff
            )
            for one in species
        )
        span = tuple(ProjectorSet.of_basis(one, cutoff) for one in bases)
        return cls(
            cutoff, tuple(one.valence for one in species), reciprocal, atomic, real_space, span
        )


@dataclass(frozen=True, eq=False)
class Box:
    """A periodic problem of its own: a fragment, with its atoms."""

    fragment: Fragment
    grid: Grid
    basis: PlaneWaveBasis
    atoms: BoxAtoms | None = None
    valence: float = 0.0
    """The valence electrons of the box's atoms."""
    weights: Array | None = None
    """On the box's points, in place of the core's own."""
    all_atoms: BoxAtoms | None = None
    """With those that have no projectors."""

    @classmethod
    def of(cls, fragment: Fragment, grid: Grid, basis: PlaneWaveBasis, sites: Sites) -> "Box":
        """`sites` holds at least the atoms in the window; on a whole axis, each just once."""
        axes = list(zip(fragment.intervals, sites.coordinates.T, strict=True))
        shares = np.prod([one.core_weight(along) for one, along in axes], axis=0)
        # The faintest atoms at a seam would cost as much as any. Two images still sum to one.
        steeper = (0.5 + _SEAM_CONTRAST * (one.presence(along) - 0.5) for one, along in axes)
        presence = np.prod([np.clip(one, 0, 1) for one in steeper], axis=0)
        has_projectors = np.array([bool(one.projectors) for one in basis.reciprocal])
        positions = (sites.coordinates - [one.start for one in fragment.intervals]) @ grid.steps
        atoms = BoxAtoms(positions, sites.kinds, presence, shares, sites.atoms)[presence > 0]
        valence = float(presence @ np.take(basis.valences, sites.kinds))
        with_projectors = atoms[has_projectors[atoms.kinds]] or None
        return cls(fragment, grid, basis, with_projectors, valence, all_atoms=atoms)

    @property
    def centres(self) -> BoxAtoms | None:
        """Where the atomic orbitals sit, if the bands are restricted to any."""
        return self.all_atoms if self.basis.span else None

    @property
    def core_atoms(self) -> BoxAtoms | None:
        """Those at which the core has weight."""
        return self.atoms and (self.atoms[self.atoms.core_shares > 0] or None)

    @cached_property
    def cell(self) -> Array:
        return self.fragment.cell(self.grid)

    @property
    def oversampling(self) -> float:
        return REDUCED_MESH if self.fragment.is_cut else EXACT_MESH

    def waves(self, kpoint: tuple[float, ...], share: float = 1.0) -> PlaneWaves:
        """Up to a share of the cutoff."""
        return PlaneWaves.of(self.cell, kpoint, share * self.basis.cutoff)

    def mesh(self, oversampling: float | None = None) -> Shape:
        return mesh_shape(self.cell, self.basis.cutoff, oversampling or self.oversampling)

    def core_weights(self, shape: Shape) -> Array:
        """The weight of the core, on a mesh of the box."""
        if self.weights is not None:
            return resampled(self.weights, shape)
        return resampled(self.fragment.weights_in_box(self.grid), shape)

    def hamiltonians(
        self, potential: Array, waves: PlaneWaves, dtype: np.dtype
    ) -> tuple[Hamiltonian, Hamiltonian]:
        """The exact one and a rough one, for a `folded` potential. They may be the same."""
        real = np.finfo(dtype).dtype
        reciprocal = None
        if self.atoms and self._prefers_reciprocal(waves):
            reciprocal = ReciprocalProjectors.of(self.atoms, self.basis.reciprocal, waves, dtype)
        in_real_space = bool(self.atoms) and reciprocal is None

        def on_mesh(oversampling: float) -> Hamiltonian:
            transform = Transform.of(waves, mesh_shape(self.cell, waves.cutoff, oversampling))
            local = (resampled(potential, transform.shape) / transform.size).astype(real).ravel()
            projectors = self._on_spheres(transform, oversampling, real) if in_real_space else None
            return Hamiltonian(transform, local, projectors, reciprocal)

        rough = REDUCED_MESH if self.atoms else ROUGH_MESH
        if waves.cutoff < self.basis.cutoff:
            return (start := on_mesh(rough)), start
        exact = on_mesh(self.oversampling)
        return exact, exact if rough == self.oversampling else on_mesh(rough)

    def _on_spheres(
        self, transform: Transform, oversampling: float, dtype: np.dtype
    ) -> RealSpaceProjectors:
        assert self.atoms
        sets = self.basis.real_space[oversampling]
        spheres = spheres_around(self.atoms, sets, self.cell, transform.shape, dtype)
        return RealSpaceProjectors.of(list(spheres), transform)

    def _prefers_reciprocal(self, waves: PlaneWaves) -> bool:
        radius = max(one.radius for one in self.basis.real_space[REDUCED_MESH])
        points = 4.19 * radius**3 * math.prod(self.mesh(REDUCED_MESH)) / waves.volume
        return len(waves) * (1 if waves.is_real else 2) < _SPHERE_POINT_COST * points


def boxes_of(
    axes: Sequence[Sequence[Interval]], grid: Grid, basis: PlaneWaveBasis, ions: Ions | None
) -> list[Box]:
    """One for each combination of the axes' intervals, in C order."""
    fragments = map(Fragment, product(*axes))
    if not ions:
        return [Box(one, grid, basis) for one in fragments]
    groups = [ions.sites(grid)]
    for axis, intervals in enumerate(axes):
        groups = [_within(group, grid, axis, one) for group, one in product(groups, intervals)]
    return [Box.of(one, grid, basis, sites) for one, sites in zip(fragments, groups, strict=True)]


def _within(sites: Sites, grid: Grid, axis: int, interval: Interval) -> Sites:
    if not interval.is_cut:
        return sites
    period, window, along = grid.shape[axis], interval.window, sites.coordinates[:, axis]
    reached = range((window.start - 1) // period, window.stop // period + 1)
    turns = reached if grid.pbc[axis] else [0]
    chosen = [np.flatnonzero(interval.presence(along + turn * period) > 0) for turn in turns]
    index = np.concatenate(chosen)
    coordinates = sites.coordinates[index]
    coordinates[:, axis] += period * np.repeat(turns, list(map(len, chosen)))
    return Sites(coordinates, sites.kinds[index], sites.atoms[index])
