"""The levels of one cluster: by a dense eigenproblem, or by perturbing those of an earlier pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.parallel import cancel
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.cluster import Fragment, Shared
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.selection import Selection, dense, merged
from stdask.solvers.kohn_sham.atomic_orbitals.levels import overlap_factor
from stdask.solvers.kohn_sham.atomic_orbitals.matrix import Piece
from stdask.solvers.linear_algebra import eigenpairs, lowest_eigenpairs
from stdask.system.superposition import Sites

BUFFER = 0.2
"""In hartree: the levels so far above the occupied ones mix with them to all orders."""
# In hartree: the least gap in a denominator, which only the buffer meets; and a typical one.
_LEAST_GAP, _TYPICAL_GAP = 0.05, 0.5
# The projectors of the sites in a cube of so many bohr are applied together.
_GROUP_EDGE = 10.0


class FixedRows(NamedTuple):
    """Those of one core's atoms, as its neighbours get them."""

    kinetic: Piece
    overlap: Piece
    projection: Piece


class LevelRequest(NamedTuple):
    """What a pass asks of every cluster."""

    ceiling: float | None
    """The levels up to this energy need vectors. None leaves it to each cluster's electrons."""
    error: float
    """Of the density, as perturbation theory may leave it."""


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """All eigenpairs of a cluster in one potential, which is given by its neighbours' rows."""

    energies: Array
    vectors: Array
    potential: Sequence[Piece]


@dataclass(frozen=True, eq=False)
class Levels:
    """The low levels of a cluster."""

    energies: Array
    vectors: Array
    """Functions × levels."""
    core_weights: Array
    basis: Eigenbasis
    is_perturbed: bool

    @property
    def top(self) -> float:
        """Up to here, no level is missing."""
        is_complete = len(self.energies) == len(self.basis.energies)
        return np.inf if is_complete else float(self.energies[-1])


def solved(
    fragment: Fragment,
    shared: Shared,
    fixed: Sequence[FixedRows],
    potential: Sequence[Piece],
    last: Levels | None,
    request: LevelRequest,
) -> Levels:
    matrix = dense(merged(potential), fragment.functions, fragment.functions)
    if last:
        shift = np.mean(last.energies - last.basis.energies[: len(last.energies)])
        count = max(_count(fragment, last.basis.energies + shift, request), len(last.energies))
        change = matrix - dense(
            merged(last.basis.potential), fragment.functions, fragment.functions
        )
        filled = min(count, round(fragment.electrons / 2) + 1)
        if found := perturbed(last.basis, change, count, filled, request.error):
            return Levels(*found, fragment.core_weights(found[1]), last.basis, True)
    cancel.check()
    basis = Eigenbasis(*_eigenpairs(fragment, shared, fixed, matrix), potential)
    low = slice(_count(fragment, basis.energies, request))
    vectors = basis.vectors[:, low]
    return Levels(basis.energies[low], vectors, fragment.core_weights(vectors), basis, False)


def perturbed(
    basis: Eigenbasis, change: Array, count: int, filled: int, error: float
) -> tuple[Array, Array] | None:
    """The first `count` eigenpairs as H changes, unless the first `filled` would err too much.

    The high levels are folded into the low ones to second order, as by Schrieffer and Wolff. Only
    the change is rounded, so single precision adds no noise to the loop.
    """
    low, high = basis.vectors[:, :count], basis.vectors[:, count:]
    images = change.astype(low.dtype, copy=False) @ low
    within, between = low.T @ images, high.T @ images
    gaps = np.maximum(basis.energies[count:, None] - basis.energies[:count], _LEAST_GAP)
    admixture = -between / gaps.astype(low.dtype)

    # The first order that is left out: the admixture, times the uneven part of the change.
    uneven = within[:, :filled] - np.mean(within.diagonal()[:filled]) * np.eye(count, filled)
    size = np.hypot(np.linalg.norm(uneven), np.linalg.norm(between[:, :filled]))
    if np.linalg.norm(admixture[:, :filled]) * size / (filled * _TYPICAL_GAP) > error:
        return None

    second = between.T @ admixture
    energies, mixing = eigenpairs(
        np.diag(basis.energies[:count]) + within + (second + second.T) / 2
    )
    mixing = mixing.astype(low.dtype)
    admixed = admixture @ mixing
    return energies, low @ (mixing - admixture.T @ admixed / 2) + high @ admixed


def projections(
    fragment: Fragment, shared: Shared, piece: Piece, sites: Sites
) -> tuple[Array, Array, Selection]:
    """B = ⟨φ|β⟩ for the projectors of these sites, with their strengths and their selection."""
    selection = Selection.of(shared.centres, sites, shared.tables.projectors)
    strengths = np.concatenate([shared.tables.strengths[kind] for kind in sites.kinds])
    return dense(piece, fragment.functions, selection), strengths, selection


def _count(fragment: Fragment, energies: Array, request: LevelRequest) -> int:
    ceiling = request.ceiling
    if ceiling is None:
        ceiling = energies[min(int(fragment.electrons / 2), len(energies) - 1)] + 2 * BUFFER
    return min(int(np.searchsorted(energies, ceiling)) + 1, len(energies))


def _eigenpairs(
    fragment: Fragment, shared: Shared, fixed: Sequence[FixedRows], potential: Array
) -> tuple[Array, Array]:
    kinetic, overlap, projection = map(merged, zip(*fixed, strict=True))
    functions, sites = fragment.functions, fragment.projector_sites
    hamiltonian = dense(kinetic, functions, functions)
    hamiltonian += potential
    cubes = sites.coordinates @ shared.centres.grid.steps // _GROUP_EDGE
    groups = np.unique(cubes, axis=0, return_inverse=True)[1].ravel()
    for group in range(groups.max() + 1):
        overlaps, strengths, _ = projections(fragment, shared, projection, sites[groups == group])
        met = np.flatnonzero(overlaps.any(axis=1))
        _add_at(hamiltonian, met, (overlaps[met] * strengths) @ overlaps[met].T)
    # Both are symmetric, and their transposes are in LAPACK's order.
    factor = overlap_factor(dense(overlap, functions, functions).T)
    energies, vectors = lowest_eigenpairs(hamiltonian.T, factor, functions.size, True)
    return energies, vectors.astype(np.float32)


@compiled(fastmath=True)
def _add_at(square: Array, places: Array, values: Array) -> None:
    for i, row in enumerate(places):
        for j, column in enumerate(places):
            square[np.uint64(row), np.uint64(column)] += values[i, j]
