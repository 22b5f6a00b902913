"""The levels of one fragment. It is diagonalised once, and later passes build on that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.parallel import cancel
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import LEAST_OCCUPATION
from stdask.solvers.kohn_sham.spectrum import Weighting
from stdask.solvers.linear_algebra import eigenpairs, lowest_eigenpairs, single_precision

BUFFER = 0.2
"""The levels up to so many hartree above the occupied ones mix with them to all orders."""
# The least gap in a denominator, which only the buffer meets, and a typical gap; in hartree.
_LEAST_GAP, _TYPICAL_GAP = 0.05, 0.5


class LevelRequest(NamedTuple):
    """The levels and the accuracy that one iteration asks of every fragment."""

    ceiling: float | None
    """The levels up to this energy need vectors. None leaves it to each fragment's electrons, and
    says that the potential has changed too much for perturbation theory."""
    error: float
    """The error that perturbation theory may leave in the density."""
    done: Callable[[], None] | None = None
    """Called after each fragment, for the progress bar."""
    low_only: bool = False
    """Whether to skip the high levels' vectors, which only a later pass would use."""


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """All eigenvalues in one potential, with all vectors or the lowest, in single precision."""

    energies: Array
    vectors: Array
    potential: Any
    """The potential, in the form that this kind of fragment takes."""

    @property
    def is_complete(self) -> bool:
        """Whether every level has its vector, so that another potential can be solved in them."""
        return self.vectors.shape[1] == len(self.energies)

    def changed(self, change: Array, potential: Any) -> "Eigenbasis":
        """The eigenpairs of H + `change`, solved in these vectors, in which S is the identity."""
        cancel.check()
        hamiltonian = self.vectors.conj().T @ (change @ self.vectors)
        hamiltonian[np.diag_indices_from(hamiltonian)] += self.energies
        energies, mixing = eigenpairs(hamiltonian)
        return Eigenbasis(energies, self.vectors @ mixing, potential)


@dataclass(frozen=True, eq=False)
class Levels:
    """The low levels of a fragment at one k-point."""

    energies: Array
    vectors: Array
    """The levels' coefficients, as functions × levels."""
    basis: Eigenbasis
    is_perturbed: bool

    @classmethod
    def diagonalised(
        cls,
        hamiltonian: Array,
        factor: Array,
        potential: Any,
        electrons: float,
        request: LevelRequest,
    ) -> "Levels":
        """The `lowest` levels of H in this potential, for the Cholesky `factor` of the overlap."""
        cancel.check()

        def count(energies: Array) -> int:
            return (
                _count(energies.astype(float), electrons, request)
                if request.low_only
                else len(energies)
            )

        energies, vectors = lowest_eigenpairs(hamiltonian, factor, count, True)
        basis = Eigenbasis(energies, np.asarray(vectors, single_precision(vectors)), potential)
        return cls.lowest(basis, electrons, request)

    @classmethod
    def lowest(cls, basis: Eigenbasis, electrons: float, request: LevelRequest) -> "Levels":
        """The basis's lowest levels, as requested. `electrons` are the fragment's when neutral."""
        low = slice(_count(basis.energies, electrons, request))
        return cls(basis.energies[low], basis.vectors[:, low], basis, False)

    def following(
        self, change: Array, potential: Any, electrons: float, request: LevelRequest
    ) -> "Levels":
        """The levels in another potential, whose matrix differs by `change` from the basis's."""
        basis, change = self.basis, change.astype(self.vectors.dtype, copy=False)
        if request.ceiling is not None:
            shift = np.mean(self.energies - basis.energies[: len(self.energies)])
            count = _count(basis.energies + shift, electrons, request)
            if self.is_perturbed:  # A count that went to and fro would be noise to the loop.
                count = max(count, len(self.energies))
            filled = min(count, round(electrons / 2) + 1)
            if pairs := perturbed(basis, change, count, filled, request.error):
                return Levels(*pairs, basis, True)
        return Levels.lowest(basis.changed(change, potential), electrons, request)

    def filled(
        self, occupation: Weighting, share: float = 1.0, rows: int | None = None
    ) -> tuple[Array, Array]:
        """The occupied levels' energies, and their vectors' first `rows` times √(share × f)."""
        weights = occupation(self.energies)
        chosen = weights > LEAST_OCCUPATION
        roots = np.sqrt(share * weights[chosen]).astype(self.vectors.real.dtype)
        return self.energies[chosen], self.vectors[:rows, chosen] * roots

    @property
    def top(self) -> float:
        """The energy up to which no level is missing."""
        is_complete = len(self.energies) == len(self.basis.energies)
        return np.inf if is_complete else float(self.energies[-1])


class CoreLevels(NamedTuple):
    """A fragment's levels at one k-point, with the weight of each in the fragment's interior."""

    levels: Levels
    weights: Array
    """∫ |ψ|² over the core, times the k-point's weight."""


@dataclass(frozen=True)
class Occupation:
    """The function from one spin's energies to their weights: multiplicity × weighting(ε − μ)."""

    weighting: Weighting
    mu: float
    multiplicity: float

    def __call__(self, energies: Array) -> Array:
        return self.multiplicity * self.weighting(energies - self.mu)


def perturbed(
    basis: Eigenbasis, change: Array, count: int, filled: int, error: float
) -> tuple[Array, Array] | None:
    """The first `count` eigenpairs as H changes, unless the first `filled` would err too much.

    The high levels are folded into the low ones to second order, as by Schrieffer and Wolff. Only
    the change is rounded, so single precision adds no noise to the loop.
    """
    low, high = basis.vectors[:, :count], basis.vectors[:, count:]
    elements = ((change @ low).conj().T @ basis.vectors).conj().T
    within, between = elements[:count], elements[count:]
    gaps = np.maximum(basis.energies[count:, None] - basis.energies[:count], _LEAST_GAP)
    admixture = -between / gaps.astype(low.real.dtype)

    # The first order that is left out: the admixture, times the uneven part of the change.
    uneven = within[:, :filled] - np.mean(within.diagonal()[:filled]) * np.eye(count, filled)
    size = np.hypot(np.linalg.norm(uneven), np.linalg.norm(between[:, :filled]))
    if np.linalg.norm(admixture[:, :filled]) * size / (filled * _TYPICAL_GAP) > error:
        return None

    second = between.conj().T @ admixture
    energies, mixing = eigenpairs(
        np.diag(basis.energies[:count]) + within + (second + second.conj().T) / 2
    )
    mixing = mixing.astype(low.dtype)
    admixed = admixture @ mixing
    return energies, low @ (mixing - admixture.conj().T @ admixed / 2) + high @ admixed


def _count(energies: Array, electrons: float, request: LevelRequest) -> int:
    """How many levels the request needs: those below its ceiling, and one more."""
    ceiling = request.ceiling
    if ceiling is None:
        ceiling = energies[min(int(electrons / 2), len(energies) - 1)] + 2 * BUFFER
    return min(int(np.searchsorted(energies, ceiling)) + 1, len(energies))
