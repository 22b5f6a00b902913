"""One fragment's box with its basis and atoms: all that its spins and k-points share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from stdask.arrays import Array, Shape
from stdask.bases.basis import Basis
from stdask.orbitals.pseudo_atom import starting_orbitals
from stdask.parallel.spectral import resampled
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.species import Species
from stdask.solvers.kohn_sham.cuts.geometry import Fragment, Interval
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import Hamiltonian, WavePotential
from stdask.solvers.kohn_sham.plane_waves.projectors import (
    BoxAtoms,
    BySpecies,
    Nonlocal,
    ProjectorSet,
)
from stdask.solvers.kohn_sham.plane_waves.real_space import RealSpaceProjectors
from stdask.solvers.kohn_sham.plane_waves.transform import Transform, mesh_shape
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves
from stdask.system.grid import Grid
from stdask.system.superposition import Sites

# The oversamplings of three meshes. The exact one aliases nothing. The reduced one aliases only the
# density's shortest waves, far less than a halo errs. The rough one serves for estimates.
EXACT_MESH, REDUCED_MESH, ROUGH_MESH = 2.0, 1.5, 1.15
# The relative error that the real-space projectors may have on each mesh.
_PROJECTOR_TOLERANCES = {EXACT_MESH: 2e-5, REDUCED_MESH: 3e-4}
# Atoms fade across a seam this much faster than the potential does, for the faintest would cost as
# much as any. The presences of an atom's two images still sum to one.
_SEAM_CONTRAST = 1.2
# A point of a real-space sphere costs as much as this many real plane waves in a matrix product.
_SPHERE_POINT_COST = 9


@dataclass(frozen=True, eq=False)
class PlaneWaveBasis:
    """The cutoff, and the species' projectors in the forms that it needs."""

    cutoff: float
    valences: tuple[float, ...] = ()
    reciprocal: BySpecies = ()
    atomic: BySpecies = ()
    """The free atoms' orbitals, for the species that have projectors."""
    real_space: dict[float, BySpecies] = field(default_factory=dict)
    """The projectors for each oversampling of the mesh."""
    span: BySpecies = ()
    """The atomic orbitals to which the bands are restricted, if any."""

    @classmethod
    def of(
        cls, cutoff: float, species: Sequence[Species], bases: Sequence[Basis] = ()
    ) -> "PlaneWaveBasis":
        projectors = [ion.projectors for ion in species]
        orbitals = [starting_orbitals(ion) if ion.projectors else () for ion in species]
        return cls(
            cutoff,
            valences=tuple(ion.valence for ion in species),
            reciprocal=[ProjectorSet.in_reciprocal_space(p, cutoff) for p in projectors],
            atomic=[ProjectorSet.in_reciprocal_space(shells, cutoff) for shells in orbitals],
            real_space={
                mesh: [ProjectorSet.in_real_space(p, cutoff, mesh, tolerance) for p in projectors]
                for mesh, tolerance in _PROJECTOR_TOLERANCES.items()
            },
            span=[ProjectorSet.of_basis(basis, cutoff) for basis in bases],
        )


@dataclass(frozen=True, eq=False)
class WaveBox:
    """A periodic plane-wave problem with its atoms: one fragment's box, or the whole cell."""

    fragment: Fragment
    grid: Grid
    basis: PlaneWaveBasis
    atoms: BoxAtoms | None = None
    weights: Array | None = None
    """Weights on the box's points that replace the core's own."""

    @classmethod
    def of(cls, fragment: Fragment, grid: Grid, basis: PlaneWaveBasis, sites: Sites) -> "WaveBox":
        """A fragment's box. `sites` must hold all its atoms; along an uncut axis, each once."""
        axes = list(zip(fragment.intervals, sites.coordinates.T, strict=True))
        shares = np.prod([interval.core_weight(along) for interval, along in axes], axis=0)
        fades = np.array([interval.presence(along) for interval, along in axes])
        presence = np.clip(0.5 + _SEAM_CONTRAST * (fades - 0.5), 0, 1).prod(axis=0)
        corner = [interval.start for interval in fragment.intervals]
        positions = (sites.coordinates - corner) @ grid.steps
        atoms = BoxAtoms(positions, sites.kinds, presence, shares, sites.atoms)
        return cls(fragment, grid, basis, atoms[presence > 0])

    @property
    def valence(self) -> float:
        """The valence electrons of the box's atoms."""
        atoms = self.atoms
        return float(atoms.presence @ np.take(self.basis.valences, atoms.kinds)) if atoms else 0.0

    @property
    def atoms_with_projectors(self) -> BoxAtoms | None:
        return self.atoms and self.atoms.having(self.basis.reciprocal)

    @property
    def centres(self) -> BoxAtoms | None:
        """The atoms that carry atomic orbitals, if the bands are restricted to any."""
        return self.atoms if self.basis.span else None

    @property
    def core_atoms(self) -> BoxAtoms | None:
        """The atoms in the fragment's interior, or core: those at which its weight is not zero."""
        return self.atoms and self.atoms[self.atoms.core_shares > 0]

    @cached_property
    def cell(self) -> Array:
        return self.fragment.cell(self.grid)

    @property
    def oversampling(self) -> float:
        return REDUCED_MESH if self.fragment.is_cut else EXACT_MESH

    def waves(self, kpoint: tuple[float, ...], share: float = 1.0) -> PlaneWaves:
        """The plane waves up to a share of the cutoff."""
        return PlaneWaves.of(self.cell, kpoint, share * self.basis.cutoff)

    def mesh(self, oversampling: float | None = None) -> Shape:
        return mesh_shape(self.cell, self.basis.cutoff, oversampling or self.oversampling)

    def core_weights(self, shape: Shape) -> Array:
        """The weight of the fragment's core, from 0 to 1, on a mesh of this shape over the box."""
        if self.weights is not None:
            return resampled(self.weights, shape)
        return resampled(self.fragment.weights_in_box(self.grid), shape)

    def hamiltonians(
        self, potential: WavePotential, waves: PlaneWaves, dtype: np.dtype
    ) -> tuple[Hamiltonian, Hamiltonian]:
        """The exact Hamiltonian, and a rough one for the inner steps. They may be the same."""
        real, atoms = np.finfo(dtype).dtype, self.atoms_with_projectors
        operators = list(potential.matrices)
        in_real_space = bool(atoms) and not self._prefers_reciprocal(waves)
        if atoms and not in_real_space:
            operators.append(Nonlocal.of_ions(atoms, self.basis.reciprocal))
        reciprocal = [operator.in_waves(waves, dtype) for operator in operators]

        def on_mesh(oversampling: float) -> Hamiltonian:
            transform = Transform.of(waves, mesh_shape(self.cell, waves.cutoff, oversampling))
            spheres = None
            if atoms and in_real_space:
                sets = self.basis.real_space[oversampling]
                spheres = RealSpaceProjectors.of(atoms, sets, transform, real)
            return Hamiltonian(potential, transform, real, spheres, reciprocal)

        rough_mesh = REDUCED_MESH if atoms else ROUGH_MESH
        rough = on_mesh(rough_mesh)
        # Waves below the full cutoff serve only as a start, which need not be exact.
        if waves.cutoff < self.basis.cutoff or rough_mesh == self.oversampling:
            return rough, rough
        return on_mesh(self.oversampling), rough

    def _prefers_reciprocal(self, waves: PlaneWaves) -> bool:
        """Whether the ions' projectors cost less in plane waves than on their spheres' points."""
        radius = max(functions.radius for functions in self.basis.real_space[REDUCED_MESH])
        points = 4.19 * radius**3 * math.prod(self.mesh(REDUCED_MESH)) / waves.volume
        return len(waves) * (1 if waves.is_real else 2) < _SPHERE_POINT_COST * points


def boxes_of(
    axes: Sequence[Sequence[Interval]], grid: Grid, basis: PlaneWaveBasis, ions: Ions | None
) -> list[WaveBox]:
    """A box for each combination of the axes' intervals, in C order."""
    fragments = map(Fragment, product(*axes))
    if not ions:
        return [WaveBox(fragment, grid, basis) for fragment in fragments]
    groups = [ions.sites(grid)]
    for axis, intervals in enumerate(axes):
        groups = [_within(sites, grid, axis, part) for sites, part in product(groups, intervals)]
    pairs = zip(fragments, groups, strict=True)
    return [WaveBox.of(fragment, grid, basis, sites) for fragment, sites in pairs]


def _within(sites: Sites, grid: Grid, axis: int, interval: Interval) -> Sites:
    """The sites, and their periodic images, that lie in an interval along one axis."""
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
