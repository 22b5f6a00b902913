"""Nonlocal operators Σ |p_m⟩ D_mn ⟨p_n| on a box's atoms, and their form in plane waves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.orbitals.band_limit import confined
from stdask.orbitals.harmonics import bessel_kernel, solid_harmonics
from stdask.pseudopotentials.radial import STEP
from stdask.pseudopotentials.species import Projector, RadialFunction
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves
from stdask.terms.parts import AtomShell

_FORM_FACTOR_STEP = 0.025  # the step of the tables in q, per bohr


@dataclass(frozen=True, eq=False)
class ProjectorSet:
    """The functions f(r) r^l Y_lm of one species, in real or in reciprocal space."""

    projectors: Sequence[Projector]
    functions: Sequence[RadialFunction]
    """The radial function f of each projector."""

    @classmethod
    def in_reciprocal_space(cls, projectors: Sequence[Projector], cutoff: float) -> "ProjectorSet":
        q = np.arange(0, math.sqrt(2 * cutoff) + 4 * _FORM_FACTOR_STEP, _FORM_FACTOR_STEP)
        positive, functions = np.maximum(q, 1e-4), []
        for projector in projectors:
            degree, beta = projector.angular_momentum, projector.beta
            transform = bessel_kernel(degree, positive, beta.radii) @ beta.values
            functions.append(RadialFunction(q, transform / positive**degree))
        return cls(projectors, functions)

    @classmethod
    def of_basis(cls, basis: Basis, cutoff: float) -> "ProjectorSet":
        """Atomic orbitals, in reciprocal space."""
        radii = np.arange(0, basis.radius + STEP, STEP)
        shells = [Projector(s.degree, 1.0, RadialFunction(radii, s(radii))) for s in basis.shells]
        return cls.in_reciprocal_space(shells, cutoff)

    @classmethod
    def of_shell(cls, shell: AtomShell | None, cutoff: float) -> "ProjectorSet":
        """The functions of the shell that defines an occupation matrix, in reciprocal space."""
        projectors = [Projector(shell.angular_momentum, 1.0, shell.radial)] if shell else []
        return cls.in_reciprocal_space(projectors, cutoff)

    @classmethod
    def in_real_space(
        cls, projectors: tuple[Projector, ...], cutoff: float, oversampling: float, tolerance: float
    ) -> "ProjectorSet":
        """Short functions that do not alias on a mesh of this `oversampling`."""
        highest = math.sqrt(2 * cutoff)
        aliased = (2 * oversampling - 1) * highest
        functions = confined(projectors, highest, aliased, tolerance) if projectors else []
        return cls(projectors, functions)

    def __len__(self) -> int:
        """The number of functions, with each m counted."""
        return sum(2 * projector.angular_momentum + 1 for projector in self.projectors)

    @property
    def radius(self) -> float:
        return max((function.radius for function in self.functions), default=0.0)

    @property
    def degrees(self) -> Array:
        """The angular momentum l of each function, with each m counted."""
        degrees = np.array([projector.angular_momentum for projector in self.projectors], int)
        return np.repeat(degrees, 2 * degrees + 1)

    @property
    def strengths(self) -> Array:
        """The strength D of each projector, repeated for each m."""
        return np.array(
            [p.strength for p in self.projectors for _ in range(2 * p.angular_momentum + 1)]
        )

    def form_factors(self, wave_vectors: Array) -> Array:
        """(−i)^l p(q) Y_lm(q̂), for a set in reciprocal space."""
        return self(wave_vectors.T) * (-1j) ** self.degrees[:, None]

    def __call__(self, vectors: Array) -> Array:
        """The values for each function and m, at vectors whose components are on the first axis."""
        lengths = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
        angular = {degree: solid_harmonics(degree, vectors) for degree in set(self.degrees)}
        pairs = zip(self.projectors, self.functions, strict=True)
        return np.concatenate([angular[p.angular_momentum] * f(lengths) for p, f in pairs])


BySpecies = Sequence[ProjectorSet]


@dataclass(frozen=True, eq=False)
class BoxAtoms:
    """The atoms in one box. Positions are measured from the box's first point."""

    positions: Array
    kinds: Array
    presence: Array
    """The factor on each atom's nonlocal operators: less than one at a seam."""
    core_shares: Array
    """The weight of the box's core at each atom."""
    numbers: Array
    """Each atom's index in the whole system."""

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, chosen: Array | slice) -> "BoxAtoms":
        return BoxAtoms(*(array[chosen] for array in vars(self).values()))

    def having(self, sets: BySpecies) -> "BoxAtoms":
        """The atoms whose species has any function in `sets`."""
        return self[np.take([len(functions) > 0 for functions in sets], self.kinds)]

    def rows(self, sets: BySpecies, waves: PlaneWaves, dtype: np.dtype) -> Array:
        """The atoms' functions as rows: √Ω ⟨q|p⟩ = form factor × exp(−iq·R), with q = k + G."""
        atoms, complex_type = self.having(sets), np.result_type(dtype, np.complex64)
        shapes = {
            k: sets[k].form_factors(waves.vectors).astype(complex_type) for k in set(atoms.kinds)
        }
        rows, stop = np.empty((sum(len(shapes[k]) for k in atoms.kinds), len(waves)), dtype), 0
        for kind, position in zip(atoms.kinds, atoms.positions, strict=True):
            phases = np.exp(-1j * (waves.vectors @ position)).astype(complex_type)
            start, stop = stop, stop + len(shapes[kind])
            rows[start:stop] = waves.rows_of(shapes[kind] * phases)
        return rows


@dataclass(frozen=True, eq=False)
class ReciprocalProjectors:
    """A nonlocal operator as matrix products: exact, and the faster form in a small cell."""

    rows: Array
    strengths: Array
    """D/Ω, with a block on the diagonal for each atom."""

    def __call__(self, orbitals: Array) -> Array:
        return ((orbitals.conj() @ self.rows.T).conj() @ self.strengths) @ self.rows


@dataclass(frozen=True, eq=False)
class Nonlocal:
    """Σ |p_m⟩ D_mn ⟨p_n| on a box's atoms: the ions' projectors, or a potential such as DFT+U's."""

    atoms: BoxAtoms
    sets: BySpecies
    """The functions p, in reciprocal space."""
    strengths: Sequence[Array]
    """Each atom's matrix D, which is empty if the atom has no functions."""

    @classmethod
    def of_ions(cls, atoms: BoxAtoms, sets: BySpecies) -> "Nonlocal":
        by_species = [np.diag(functions.strengths) for functions in sets]
        return cls(atoms, sets, [by_species[kind] for kind in atoms.kinds])

    @classmethod
    def of_matrices(cls, atoms: BoxAtoms, sets: BySpecies, matrices: Array) -> "Nonlocal":
        """The operator of a potential's `matrices`, which are the system's atoms × M × M."""
        pairs = zip(matrices[atoms.numbers], [len(sets[k]) for k in atoms.kinds], strict=True)
        return cls(atoms, sets, [matrix[:size, :size] for matrix, size in pairs])

    def __getitem__(self, chosen: Array) -> "Nonlocal":
        """The operator of the atoms with these indices."""
        return Nonlocal(self.atoms[chosen], self.sets, [self.strengths[i] for i in chosen])

    def in_waves(self, waves: PlaneWaves, dtype: np.dtype) -> ReciprocalProjectors:
        rows = self.atoms.rows(self.sets, waves, dtype)
        strengths, stop = np.zeros((len(rows), len(rows)), dtype), 0
        for matrix, presence in zip(self.strengths, self.atoms.presence, strict=True):
            start, stop = stop, stop + len(matrix)
            strengths[start:stop, start:stop] = matrix * presence / waves.volume
        return ReciprocalProjectors(rows, strengths)
