"""A training system's band energy Σ F(ε − μ) in contracted shells, and its gradient.

The gradient by the coefficients C is 2 (H C P − S C W), for the shells' density matrices P and W.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.solvers.kohn_sham.fitting.training import (
    OVERLAP_RIDGE,
    RIDGE,
    SMEARING,
    Group,
    Training,
)
from stdask.solvers.linear_algebra import eigh

DEPENDENCE_PRICE = 2e-6
"""The hartrees added for each e-fold by which det S falls, which keeps the shells independent."""
# The empty bands up to so many hartree above μ have this weight, so that a gap comes out right.
_EMPTY_WINDOW, _EMPTY_WEIGHT = 0.1, 0.005

Coefficients = dict[Group, Array]
"""A column for each shell, with a row for each of the group's `radial_functions`."""


class Outcome(NamedTuple):
    """A training system's band energy with its gradient and occupations, or a weighted sum."""

    value: float
    gradient: Coefficients
    occupations: dict[Group, Array]
    """The density matrix among a group's shells, averaged over its atoms and m."""


def error_of(training: Training, name: str, coefficients: Coefficients) -> float:
    """How far the band energy in these shells lies above that in plane waves, in hartree/atom."""
    value = band_energy(training, name, coefficients, plain=True).value
    return (value - training.grand_potential) / len(training.system.symbols)


def band_energy(training: Training, name: str, free: Coefficients, plain: bool = False) -> Outcome:
    """The band energy in the shells `free`; if `plain`, without the fit's penalty terms."""
    spans, copies = training.spans[name], training.copies
    shells = {g: free.get(g, np.eye(len(span.overlap))) for g, span in spans.items()}
    columns = {g: spans[g].coefficients @ shells[g] for g in spans}
    places = training.places({g: c.shape[1] for g, c in shells.items()})
    size, rows = max(place.stop for place in places.values()), training.places(training.ranks)
    missed = np.zeros((2, size, size))
    for g, c in shells.items():
        for matrix, block in zip(missed, (spans[g].kinetic, spans[g].overlap), strict=True):
            diagonal_blocks(matrix[places[g], places[g]], copies(g))[:] = c.T @ block @ c

    price = 0.0 if plain else DEPENDENCE_PRICE
    empty = _EMPTY_WEIGHT * (training.system.is_bulk and not plain)
    value, (filled, weighted) = 0.0, np.zeros_like(missed)
    images = np.zeros((size, len(training.matrices[0].overlap)))
    for weight, *matrices in training.matrices:
        left = [_contracted(matrix, rows, columns) for matrix in matrices]
        h, s = missed + [_contracted(half.conj().T, rows, columns) for half in left]
        energies, vectors = eigh(h, s)
        excess = energies - training.mu
        levels, f = (
            2 * (function(excess) + empty * function(excess - _EMPTY_WINDOW))
            for function in (SMEARING.grand_potential, SMEARING.occupation)
        )
        # The inverse of S is the sum of |c⟩⟨c| over all bands, so its price only shifts W.
        p, w = (weight * (vectors * x) @ vectors.conj().T for x in (f, f * energies + price))
        value += weight * (levels.sum() - price * np.linalg.slogdet(s)[1])
        filled += p.real
        weighted += w.real
        images += (p @ left[0] - w @ left[1]).real
    if plain:
        value -= RIDGE * np.trace(filled) - OVERLAP_RIDGE * np.trace(weighted)

    gradient, occupations = {}, {}
    for g in free.keys() & spans.keys():
        p, w = (mean_block(m[places[g], places[g]], copies(g)) for m in (filled, weighted))
        inner = spans[g].coefficients.T @ mean_block(images[places[g], rows[g]], copies(g)).T
        outer = spans[g].kinetic @ free[g] @ p - spans[g].overlap @ free[g] @ w
        gradient[g], occupations[g] = 2 * copies(g) * (inner + outer), p
    return Outcome(value, gradient, occupations)


def diagonal_blocks(matrix: Array, count: int) -> Array:
    """A view of the `count` blocks on the diagonal."""
    return np.einsum("aiaj->aij", matrix.reshape(count, len(matrix) // count, count, -1))


def mean_block(matrix: Array, count: int) -> Array:
    return diagonal_blocks(matrix, count).mean(axis=0)


def _contracted(matrix: Array, rows: Mapping[Group, slice], columns: Coefficients) -> Array:
    """Cᵀ `matrix`, where C repeats a group's real `columns` for each of its atoms and m."""
    floats = np.ascontiguousarray(matrix).view(matrix.real.dtype)
    width = floats.shape[1]
    parts = [c.T @ floats[rows[g]].reshape(-1, len(c), width) for g, c in columns.items()]
    return np.concatenate([part.reshape(-1, width) for part in parts]).view(matrix.dtype)
