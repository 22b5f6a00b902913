"""The nonlocal projectors of a box's atoms, and their form in plane waves."""

import math
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.orbitals.band_limit import confined
from stdask.orbitals.harmonics import bessel_kernel, solid_harmonics
from stdask.pseudopotentials.radial import STEP
from stdask.pseudopotentials.species import Projector, RadialFunction, Species
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves

_FORM_FACTOR_STEP = 0.025


@dataclass(frozen=True, eq=False)
class ProjectorSet:
    """The functions f(r) r^l Y_lm of one species, in real or in reciprocal space."""

    projectors: tuple[Projector, ...]
    functions: tuple[RadialFunction, ...]

    @classmethod
    def in_reciprocal_space(
        cls, projectors: tuple[Projector, ...], cutoff: float
    ) -> "ProjectorSet":
        q = np.arange(0, math.sqrt(2 * cutoff) + 4 * _FORM_FACTOR_STEP, _FORM_FACTOR_STEP)
        positive, functions = np.maximum(q, 1e-4), []
        for one in projectors:
            kernel = bessel_kernel(one.angular_momentum, positive, one.beta.radii)
            functions.append(
                RadialFunction(q, kernel @ one.beta.values / positive**one.angular_momentum)
            )
        return cls(projectors, tuple(functions))

    @classmethod
    def of_basis(cls, basis: Basis, cutoff: float) -> "ProjectorSet":
        """Atomic orbitals, in reciprocal space."""
        radii = np.arange(0, basis.radius + STEP, STEP)
        shells = (
            Projector(one.degree, 1.0, RadialFunction(radii, one(radii))) for one in basis.shells
        )
        return cls.in_reciprocal_space(tuple(shells), cutoff)

    @classmethod
    def in_real_space(
        cls, species: Species, cutoff: float, oversampling: float, tolerance: float
    ) -> "ProjectorSet":
        """For a mesh of `mesh_shape` with this oversampling."""
        if not species.projectors:
            return cls((), ())
        highest = math.sqrt(2 * cutoff)
        functions = confined(
            species.projectors, highest, (2 * oversampling - 1) * highest, tolerance
        )
        return cls(species.projectors, tuple(functions))

    @property
    def radius(self) -> float:
        return max((function.radius for function in self.functions), default=0.0)

    @property
    def degrees(self) -> Array:
        """l, for each function and m."""
        degrees = np.array([one.angular_momentum for one in self.projectors], int)
        return np.repeat(degrees, 2 * degrees + 1)

    @property
    def strengths(self) -> Array:
        counts = [2 * one.angular_momentum + 1 for one in self.projectors]
        return np.repeat([one.strength for one in self.projectors], counts)

    def form_factors(self, wave_vectors: Array) -> Array:
        """(−i)^l β(q) Y_lm(q̂), of a set in reciprocal space."""
        return self(wave_vectors.T) * (-1j) ** self.degrees[:, None]

    def __call__(self, vectors: Array) -> Array:
        """The values for each function and m, at vectors whose components are on the first axis."""
        lengths = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
        angular = {l: solid_harmonics(l, vectors) for l in set(self.degrees)}  # noqa: E741
        pairs = zip(self.projectors, self.functions, strict=True)
        return np.concatenate([angular[one.angular_momentum] * f(lengths) for one, f in pairs])


@dataclass(frozen=True, eq=False)
class BoxAtoms:
    """The atoms with projectors in one box. Positions are measured from its first point."""

    positions: Array
    kinds: Array
    presence: Array
    """The share of its projectors' strength that each has: less than one at a seam."""
    core_shares: Array
    """The weight of the box's core at each."""
    numbers: Array
    """Which atom of the system each is."""

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, chosen: Array | slice) -> "BoxAtoms":
        return BoxAtoms(*(array[chosen] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class ReciprocalProjectors:
    """Σ |β⟩ D ⟨β| as two matrix products: exact, and the faster form in a small cell."""

    rows: Array
    strengths: Array

    @classmethod
    def of(
        cls, atoms: BoxAtoms, sets: tuple[ProjectorSet, ...], waves: PlaneWaves, dtype: np.dtype
    ) -> "ReciprocalProjectors":
        """⟨k + G|β⟩ = form factor × exp(−iq·R)/√Ω, with q = k + G."""
        complex_type = np.result_type(dtype, np.complex64)
        strengths = [
            sets[k].strengths * w for k, w in zip(atoms.kinds, atoms.presence, strict=True)
        ]
        shapes = {
            k: sets[k].form_factors(waves.vectors).astype(complex_type) for k in set(atoms.kinds)
        }
        rows, start = np.empty((sum(map(len, strengths)), len(waves)), dtype), 0
        for kind, position in zip(atoms.kinds, atoms.positions, strict=True):
            phases = np.exp(-1j * (waves.vectors @ position)).astype(complex_type)
            rows[start : (start := start + len(shapes[kind]))] = waves.rows_of(
                shapes[kind] * phases
            )
        return cls(rows, (np.concatenate(strengths) / waves.volume).astype(rows.real.dtype))

    def __call__(self, orbitals: Array) -> Array:
        return ((orbitals.conj() @ self.rows.T).conj() * self.strengths) @ self.rows
