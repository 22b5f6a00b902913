"""The matrices that need no grid: overlap, kinetic energy and projectors, with their forces."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.orbitals.kpoints import FilledBands, KPoint
from stdask.parallel import cancel
from stdask.pseudopotentials.species import Projector, Species
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import two_centre
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix, add_separable
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres, Extent, Pairs
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.shells import AtomMatrices, ShellColumns
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.two_centre import Functions, PairTable
from stdask.system.superposition import Sites
from stdask.terms.parts import Projection

# Added to the diagonals of H and S. A sum of functions that all but vanishes thus gets their
# ratio as its energy, and stays empty. Unlike a cut of S's spectrum, this keeps the energy smooth.
RIDGE, _OVERLAP_RIDGE = 3e-6, 3e-7
# With fewer atoms, one product of all projectors is faster than a product for each atom.
_FEW_ATOMS = 60


@dataclass(frozen=True, eq=False)
class Tables:
    """The species' tables of two-centre integrals, with their functions' sizes and strengths."""

    orbitals: Extent
    projectors: Extent
    overlap: PairTable
    kinetic: PairTable
    projection: PairTable
    strengths: tuple[Array, ...]
    has_ridge: tuple[Array, ...]
    """By species, whether each function has the ridge. Occupied shells are spared it."""
    shells: ShellColumns

    def strengths_of(self, sites: Sites) -> Array:
        """The fixed strength D of each projector of these sites."""
        return np.concatenate([self.strengths[kind] for kind in sites.kinds])

    def derivatives(
        self, parts: Sequence["Weights"], threads: int
    ) -> tuple[tuple[Array, Array], Array]:
        """The atoms' indices with their forces, and ∂E/∂ε, from the two-centre integrals alone."""
        atoms = len(parts[0].kinetic.pairs.centres)
        forces, virial = np.zeros((atoms, 3)), np.zeros((3, 3))
        tables = self.kinetic, self.overlap, self.projection
        for table, *matrices in zip(tables, *parts, strict=True):
            weights = sum(matrices[1:], matrices[0])
            gradients, (first, second, _) = table.gradients(weights, threads), weights.pairs.members
            np.add.at(forces, first, gradients)
            np.subtract.at(forces, second, gradients)
            virial += gradients.T @ weights.pairs.vectors()
        return (np.arange(atoms), forces), virial


def tables_of(
    bases: tuple[Basis, ...],
    species: tuple[Species, ...],
    projections: Mapping[str, Projection] | None = None,
) -> Tables:
    """The integral tables. The atomic shells in `projections` are added to the projectors."""
    hashable = tuple((name, tuple(shells)) for name, shells in (projections or {}).items())
    return _tables_of(bases, species, hashable)


@lru_cache(maxsize=2)
def _tables_of(
    bases: tuple[Basis, ...],
    species: tuple[Species, ...],
    projections: tuple[tuple[str, Projection], ...],
) -> Tables:
    by_species = [list(element.projectors) for element in species]
    radius = max(basis.radius for basis in bases)
    # Each shell joins its species' projectors, and `names` remembers the part that it is for.
    names: dict[Projector, str] = {}
    for name, shells in projections:
        for listed, shell in zip(by_species, shells, strict=True):
            if shell:
                if shell.radial.radius + radius > two_centre.LONGEST_RANGE:
                    raise ValueError(f'the shells of the part "{name}" reach too far')
                listed.append(Projector(shell.angular_momentum, 0.0, shell.radial))
                names[listed[-1]] = name
    columns = list(map(two_centre.by_function, by_species))
    places = {
        name: [np.flatnonzero([names.get(beta) == name for beta in atom]) for atom in columns]
        for name, _ in projections
    }

    q = two_centre.wave_numbers(bases)
    orbitals, ones = [Functions.of_basis(basis, q) for basis in bases], np.ones_like(q)
    projectors = [Functions.of_projectors(listed, q) for listed in by_species]
    return Tables(
        two_centre.extent_of(orbitals),
        two_centre.extent_of(projectors),
        PairTable.of(orbitals, orbitals, q, ones),
        PairTable.of(orbitals, orbitals, q, q**2 / 2),
        PairTable.of(orbitals, projectors, q, ones),
        tuple(np.array([projector.strength for projector in atom]) for atom in columns),
        tuple(basis.by_function([shell.is_weak for shell in basis.shells]) for basis in bases),
        ShellColumns(two_centre.extent_of(projectors).sizes, places),
    )


class Weights(NamedTuple):
    """The derivatives of the band energy by the elements of each of the `Integrals`."""

    kinetic: Matrix
    """P = Σ f |c⟩⟨c|."""
    overlap: Matrix
    """−W = −Σ f ε |c⟩⟨c|."""
    projection: Matrix
    """2 P B D, where D includes the potential's matrix on each atom."""

    @classmethod
    def of(
        cls,
        integrals: "Integrals",
        bands: Iterable[FilledBands],
        matrices: AtomMatrices,
        row_shares: Array | float = 1.0,
    ) -> "Weights":
        """The sums over these bands. Each row of P and of W is multiplied by its `row_shares`."""
        density, energy = Matrix.zeros(integrals.pairs), Matrix.zeros(integrals.pairs)
        by_projection = Matrix.zeros(integrals.projection.pairs)
        atoms = integrals.pairs.centres.home
        for kpoint, energies, vectors in bands:
            cancel.check()
            vectors = vectors.astype(np.result_type(vectors, float), copy=False)
            rows, adjoint = vectors * np.reshape(row_shares, (-1, 1)), vectors.conj().T
            density.add_from(rows @ adjoint, kpoint)
            energy.add_from(rows * -energies @ adjoint, kpoint)
            overlaps = adjoint @ integrals.projection.at(kpoint)
            coupled = integrals.shells.times_matrices(overlaps, atoms, matrices)
            by_projection.add_from(2 * vectors @ (overlaps * integrals.strengths + coupled), kpoint)
        return cls(density, energy, by_projection)


@dataclass(frozen=True, eq=False)
class Integrals:
    """The overlap S, the kinetic T and the projection B of H = T + V + B D B†, all sparse."""

    kinetic: Matrix
    overlap: Matrix
    projection: Matrix
    """B = ⟨φ|β⟩."""
    species_strengths: tuple[Array, ...]
    shells: ShellColumns
    ridge: Array
    """The indices of the diagonal elements with a ridge, among the values of T and of S."""

    @classmethod
    def of(cls, centres: Centres, tables: Tables, threads: int) -> "Integrals":
        pairs = Pairs.of_cell(centres, tables.orbitals, tables.orbitals)
        reached = Pairs.of_cell(centres, tables.orbitals, tables.projectors)
        return cls.on(pairs, reached, tables, threads)

    @classmethod
    def on(cls, pairs: Pairs, reached: Pairs, tables: Tables, threads: int = 1) -> "Integrals":
        """T and S on these `pairs` of atoms, and B on the function–projector pairs `reached`."""
        kinetic = tables.kinetic.matrix(pairs, threads)
        overlap = tables.overlap.matrix(pairs, threads)
        ridge = _diagonal(pairs, tables.has_ridge)
        kinetic.values[ridge] += RIDGE
        overlap.values[ridge] += _OVERLAP_RIDGE
        projection = tables.projection.matrix(reached, threads)
        return cls(kinetic, overlap, projection, tables.strengths, tables.shells, ridge)

    @cached_property
    def strengths(self) -> Array:
        """The strength D of each projector, which is a column of B."""
        kinds = self.pairs.centres.home.kinds
        return np.concatenate([self.species_strengths[kind] for kind in kinds])

    def add_projectors(self, hamiltonian: Array, kpoint: KPoint) -> None:
        """Add the projectors' B D B† at a k-point, atom by atom, as each meets few functions."""
        overlaps, kinds = self.projection.at(kpoint), self.pairs.centres.home.kinds
        ends = np.cumsum(self.projection.pairs.columns.sizes[kinds])
        if len(ends) < _FEW_ATOMS:
            ends = ends[-1:]
        for start, stop in pairwise([0, *ends]):
            columns = overlaps[:, start:stop]
            add_separable(hamiltonian, columns, columns * self.strengths[start:stop])

    def ridge_energy(self, densities: Iterable[Matrix]) -> float:
        """The energy that `RIDGE` adds, for the density matrix of each spin."""
        return RIDGE * float(sum(matrix.values[self.ridge].sum() for matrix in densities))

    @property
    def pairs(self) -> Pairs:
        return self.overlap.pairs


def _diagonal(pairs: Pairs, chosen: Sequence[Array]) -> Array:
    """The indices of the diagonal elements of the functions that are `chosen`, by species."""
    first, second, shifts = pairs.members
    on_site = np.flatnonzero((first == second) & ~shifts.any(axis=1))
    kinds = pairs.centres.home.kinds
    offsets = [np.flatnonzero(flags) * (len(flags) + 1) for flags in chosen]
    return np.concatenate([pairs.starts[pair] + offsets[kinds[first[pair]]] for pair in on_site])
