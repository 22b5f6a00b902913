"""The lowest eigenpairs of a Hamiltonian, all bands at once.

A sweep finds each band's exact residual, corrects the band by a few steps of preconditioned
conjugate gradients outside the current subspace, and ends with a Rayleigh–Ritz step. The steps
may use a rough Hamiltonian on a coarser mesh: its error enters only at second order in the
corrections, which vanish as the exact residuals do.
"""

import math
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.parallel.executor import Advance
from stdask.parallel.threads import in_blocks
from stdask.solvers.kohn_sham.plane_waves.descent import BandBlock, Descent
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import Hamiltonian
from stdask.solvers.linear_algebra import eigh, inverse_cholesky, orthonormal_columns

_BLOCK = 64  # the bands that one thread treats at once


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Orthonormal Ritz vectors and their values, lowest first."""

    orbitals: Array
    energies: Array
    errors: Array
    """⟨r|K|r⟩ for the residual r and preconditioner K: about what each energy has yet to fall."""


def mean_error(errors: Array, weights: Array) -> float:
    """The root of the weighted mean of `Eigenpairs.errors`: about the density's relative error."""
    return math.sqrt(float(errors @ weights) / max(float(weights.sum()), 1e-300))


@dataclass(frozen=True, eq=False)
class Eigensolver:
    """Sweeps that aim for a `mean_error` of `target`, with these `weights` of the bands."""

    exact: Hamiltonian
    rough: Hamiltonian
    weights: Array
    target: float
    threads: int = 1
    advance: Advance | None = None
    """Called with each fraction of a sweep that is done."""

    def solve(self, orbitals: Array, most_sweeps: int) -> Eigenpairs:
        """Improve orthonormal `orbitals`. The caller judges the errors that are left."""
        for _ in range(most_sweeps):
            orbitals, energies, errors = self._sweep(orbitals)
            if mean_error(errors, self.weights) <= self.target:
                break
        return Eigenpairs(orbitals, energies, errors)

    def _sweep(self, orbitals: Array) -> tuple[Array, Array, Array]:
        """Correct the orbitals X by D, and diagonalise H among the Y = X + D.

        Y†HY is X†HX plus the Hermitian part of D†(2HX + HD).
        """
        bands = len(orbitals)
        descent = Descent.outside(orbitals, self.rough, self.rough is not self.exact, self.target)
        matrix, errors = np.empty((bands, bands), orbitals.dtype), np.empty(bands)
        corrections, images = np.zeros_like(orbitals), np.empty_like(orbitals)

        def correct(some: slice) -> None:
            applied = self.exact(orbitals[some])
            matrix[some] = applied.conj() @ orbitals.T
            residuals = applied - matrix[some].conj() @ orbitals
            energies = matrix[some, some].diagonal().real.astype(float)
            np.multiply(applied, 2, out=images[some])
            block = BandBlock(energies, residuals, corrections[some], images[some])
            errors[some] = descent.run(block, some, self.weights[some])
            if self.advance:
                self.advance(len(energies) / bands)

        def couple(some: slice) -> None:
            matrix[some] += corrections[some].conj() @ images.T

        in_blocks(correct, bands, _BLOCK, self.threads)
        in_blocks(couple, bands, bands, self.threads)
        corrections += orbitals
        overlap = overlaps(corrections, self.threads)
        energies, rotation = eigh((matrix + matrix.conj().T) / 2, overlap)

        def rotate(some: slice) -> None:
            np.matmul(rotation.T[some], corrections, out=images[some])

        in_blocks(rotate, bands, bands, self.threads)
        return images, energies.astype(float), errors @ np.abs(rotation) ** 2


def overlaps(rows: Array, threads: int = 1) -> Array:
    """The lower triangle of the overlap matrix ⟨i|j⟩ among the rows."""
    result = np.zeros((len(rows), len(rows)), rows.dtype)

    def fill(some: slice) -> None:
        result[some, : some.stop] = rows[some].conj() @ rows[: some.stop].T

    in_blocks(fill, len(rows), 2 * _BLOCK, threads)
    return result


def orthonormalised(rows: Array, threads: int = 1) -> Array:
    try:
        inverse = inverse_cholesky(overlaps(rows, threads))
    except np.linalg.LinAlgError:  # The rows are nearly dependent.
        return orthonormal_columns(rows.T).T
    return inverse.conj() @ rows


def dense_eigenpairs(hamiltonian: Hamiltonian, bands: int, dtype: np.dtype) -> Eigenpairs:
    """The eigenpairs of the whole matrix, for a basis that is too small to iterate in."""
    matrix = hamiltonian(np.eye(len(hamiltonian.waves), dtype=dtype)).T
    energies, vectors = np.linalg.eigh(matrix)
    return Eigenpairs(vectors.T[:bands].copy(), energies[:bands].astype(float), np.zeros(bands))
