"""The exact solver's tasks: H c = ε S c at some k-points, and the sparse sums over their bands."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.orbitals.kpoints import KPoint
from stdask.parallel import cancel
from stdask.parallel.threads import blas_on
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import (
    FilledBands,
    Integrals,
    Weights,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.linear_algebra import cholesky, lowest_eigenpairs

EMPTY = 1e-12
"""A band of less weight, against the fullest, is left out of a sum."""


class Fixed(NamedTuple):
    """The dense matrices of one k-point that no potential changes."""

    hamiltonian: Array
    """T + B D B†."""
    factor: Array
    """The Cholesky factor of S."""


@dataclass(frozen=True, eq=False)
class Batch:
    """The k-points of one task."""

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
        potential: Matrix,
        bands: int,
        single_precision: bool,
    ) -> tuple[list[Array], Array]:
        """For each k-point, the lowest `bands` as columns, and a row of all eigenvalues."""
        vectors, energies = [], []
        with self._cores():
            for kpoint, (rest, factor) in zip(
                self.kpoints, fixed or self._fixed(integrals), strict=True
            ):
                cancel.check()
                hamiltonian = potential.at(kpoint)
                hamiltonian += rest
                values, columns = lowest_eigenpairs(hamiltonian, factor, bands, single_precision)
                vectors.append(columns)
                energies.append(values)
        return vectors, np.array(energies)

    def band_sum(self, integrals: Integrals, vectors: Sequence[Array], weights: Array) -> Matrix:
        """Σ weight |c⟩⟨c|, for weights by k-point and band."""
        result, least = Matrix.zeros(integrals.pairs), EMPTY * np.abs(weights).max()
        with self._cores():
            for kpoint, columns, row in zip(self.kpoints, vectors, weights, strict=True):
                cancel.check()
                if len(chosen := np.flatnonzero(np.abs(row) > least)):
                    some = columns[:, chosen]
                    result.add_from((some * row[chosen]) @ some.conj().T, kpoint)
        return result

    def derivatives(
        self, integrals: Integrals, vectors: Sequence[Array], weights: Array, energies: Array
    ) -> Weights:
        """The force weights of these k-points, for weights and energies by k-point and band."""
        chosen = weights > EMPTY * weights.max()
        bands = (
            FilledBands(kpoint, energies[k, some], vectors[k][:, some] * np.sqrt(weights[k, some]))
            for k, (kpoint, some) in enumerate(zip(self.kpoints, chosen, strict=True))
        )
        with self._cores():
            return Weights.of(integrals, bands)

    def _fixed(self, integrals: Integrals) -> Iterator[Fixed]:
        for kpoint in self.kpoints:
            cancel.check()
            integrals.add_projectors(hamiltonian := integrals.kinetic.at(kpoint), kpoint)
            yield Fixed(hamiltonian, overlap_factor(integrals.overlap.at(kpoint)))

    def _cores(self) -> AbstractContextManager[object]:
        return blas_on(self.threads) if self.threads > 1 else nullcontext()


def eigenpairs_at(
    kpoint: KPoint, integrals: Integrals, potential: Matrix, bands: int, threads: int
) -> tuple[Array, Array]:
    """The lowest `bands` as columns, and all eigenvalues."""
    found = Batch([kpoint], threads).eigenpairs(integrals, None, potential, bands, False)
    return found[0][0], found[1][0]


def overlap_factor(overlap: Array) -> Array:
    try:
        return cholesky(overlap)
    except np.linalg.LinAlgError:
        raise RunError(
            "the atomic orbitals are linearly dependent, because atoms lie so close; "
            'check the structure, or take a smaller method.basis or "plane-waves"'
        ) from None
