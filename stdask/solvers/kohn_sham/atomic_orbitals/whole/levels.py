"""The exact solver's tasks: H c = ε S c at some k-points, and the sparse sums over their bands."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.orbitals.kpoints import FilledBands, KPoint
from stdask.parallel import cancel
from stdask.parallel.threads import blas_on
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import Integrals, Weights
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.shells import AtomMatrices
from stdask.solvers.linear_algebra import cholesky, lowest_eigenpairs

EMPTY = 1e-12
"""A band is left out of a sum if it has less than this share of the fullest band's weight."""


class Fixed(NamedTuple):
    """The dense matrices of one k-point that no potential changes."""

    hamiltonian: Array
    """T + B D B†."""
    factor: Array
    """The Cholesky factor of S."""


class SpinOperator(NamedTuple):
    """All that one spin's potential adds to the Hamiltonian."""

    on_grid: Matrix
    """The matrix of V and of any v_tau, averaged over the symmetry."""
    matrices: AtomMatrices

    def at(self, kpoint: KPoint, integrals: Integrals) -> Array:
        square = self.on_grid.at(kpoint)
        if self.matrices:
            integrals.shells.add_at_kpoint(square, integrals.projection, kpoint, self.matrices)
        return square


@dataclass(frozen=True, eq=False)
class Batch:
    """The k-points that one task solves, one after another."""

    kpoints: Sequence[KPoint]
    threads: int = 1
    """The threads of BLAS, which are several only where no other task runs."""

    def fixed(self, integrals: Integrals) -> list[Fixed]:
        with self._cores():
            return list(self._fixed(integrals))

    def eigenpairs(
        self,
        integrals: Integrals,
        fixed: Sequence[Fixed] | None,
        potential: SpinOperator,
        bands: int,
        single_precision: bool,
    ) -> tuple[list[Array], Array]:
        """For each k-point, the lowest `bands` eigenvectors as columns, and all eigenvalues."""
        vectors, energies = [], []
        with self._cores():
            for kpoint, (rest, factor) in zip(
                self.kpoints, fixed or self._fixed(integrals), strict=True
            ):
                cancel.check()
                hamiltonian = potential.at(kpoint, integrals)
                hamiltonian += rest
                hamiltonian = _by_columns(hamiltonian)
                values, columns = lowest_eigenpairs(hamiltonian, factor, bands, single_precision)
                vectors.append(columns)
                energies.append(values)
        return vectors, np.array(energies)

    def band_sum(self, integrals: Integrals, vectors: Sequence[Array], weights: Array) -> Matrix:
        """The sparse Σ weight |c⟩⟨c| over the `vectors` c, for weights by k-point and band."""
        result, least = Matrix.zeros(integrals.pairs), EMPTY * np.abs(weights).max()
        with self._cores():
            for kpoint, columns, row in zip(self.kpoints, vectors, weights, strict=True):
                cancel.check()
                if len(chosen := np.flatnonzero(np.abs(row) > least)):
                    bands = columns[:, chosen]
                    result.add_from((bands * row[chosen]) @ bands.conj().T, kpoint)
        return result

    def occupations(
        self,
        integrals: Integrals,
        vectors: Sequence[Array],
        weights: Array,
        energies: Array,
        name: str,
    ) -> Array:
        """These k-points' share of the occupation matrices `name`: atoms × M × M."""
        bands = self._filled(vectors, weights, energies)
        with self._cores():
            return integrals.shells.cell_occupations(name, integrals.projection, bands)

    def derivatives(
        self,
        integrals: Integrals,
        vectors: Sequence[Array],
        weights: Array,
        energies: Array,
        potential: SpinOperator,
    ) -> Weights:
        """These k-points' share of the band energy's derivatives by the two-centre integrals."""
        with self._cores():
            return Weights.of(
                integrals, self._filled(vectors, weights, energies), potential.matrices
            )

    def _filled(
        self, vectors: Sequence[Array], weights: Array, energies: Array
    ) -> Iterator[FilledBands]:
        """The bands that hold particles, for weights and energies by k-point and band."""
        for k, kpoint in enumerate(self.kpoints):
            chosen = np.flatnonzero(weights[k] > EMPTY * weights.max())
            roots = np.sqrt(weights[k, chosen])
            yield FilledBands(kpoint, energies[k, chosen], vectors[k][:, chosen] * roots)

    def _fixed(self, integrals: Integrals) -> Iterator[Fixed]:
        for kpoint in self.kpoints:
            cancel.check()
            integrals.add_projectors(hamiltonian := integrals.kinetic.at(kpoint), kpoint)
            yield Fixed(hamiltonian, overlap_factor(_by_columns(integrals.overlap.at(kpoint))))

    def _cores(self) -> AbstractContextManager[object]:
        return blas_on(self.threads) if self.threads > 1 else nullcontext()


def eigenpairs_at(
    kpoint: KPoint, integrals: Integrals, potential: SpinOperator, bands: int, threads: int
) -> tuple[Array, Array]:
    """The lowest `bands` eigenvectors at one k-point as columns, and all eigenvalues."""
    batch = Batch([kpoint], threads)
    [vectors], [energies] = batch.eigenpairs(integrals, None, potential, bands, False)
    return vectors, energies


def _by_columns(hermitian: Array) -> Array:
    """The same matrix in Fortran's order, which LAPACK would otherwise get by a slow transpose."""
    return hermitian.conj().T


def overlap_factor(overlap: Array) -> Array:
    try:
        return cholesky(overlap)
    except np.linalg.LinAlgError:
        raise RunError(
            "the atomic orbitals are linearly dependent, because atoms lie so close; "
            'check the structure, or take a smaller method.basis or "plane-waves"'
        ) from None
