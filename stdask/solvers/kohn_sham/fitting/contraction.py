"""The sums of primitives that give the lowest band energy, Σ F(ε − μ), over the training systems.

Its gradient by the coefficients C is 2 (H C P − S C W), for the density matrices P and W in the
contracted functions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.parallel import cancel
from stdask.solvers.kohn_sham.fitting.training import (
    SMEARING,
    Channel,
    Group,
    Training,
    own_matrices,
    radial_functions,
)
from stdask.solvers.linear_algebra import eigh, inverse_cholesky

# In hartree, for each e-fold by which the atoms' functions are linearly dependent.
_DEPENDENCE_PRICE = 2e-6
# The bands up to so far above μ count this much too, so that a gap comes out right.
_EMPTY_WINDOW, _EMPTY_WEIGHT = 0.15, 0.02
# Each round starts from natural orbitals, and scales them by their occupations.
_ROUNDS = (12, 25, 40)
_LEAST_OCCUPATION = 2e-4
# L-BFGS tries a step of length one first. A failed step costs more hartree than any start.
_FIRST_STEP, _FAILED_STEP = 0.02, 100.0
_DIGITS = 7

Coefficients = dict[Group, Array]
"""A column for each shell, with a row for each of the group's `radial_functions`."""


class Outcome(NamedTuple):
    """Of one system, or of a weighted sum."""

    value: float
    gradient: Coefficients
    occupations: dict[Group, Array]
    """The density matrix among a group's shells, averaged over its atoms and m."""


def contract(
    bases: Mapping[str, Basis], trainings: Sequence[Training], name: str
) -> dict[str, Basis]:
    """Those of the `bases` that are outlines, fitted and with their errors."""
    free = {symbol: basis for symbol, basis in bases.items() if not basis.is_fitted}
    own = {
        (symbol, degree): own_matrices(degree, radial_functions(basis, degree))
        for symbol, basis in free.items()
        for degree in sorted(set(basis.degrees))
    }
    fitted = [one for one in trainings if one.system.weight]
    current = {
        group: _start(group, free[group[0]].degrees.count(group[1]), fitted, name, own[group])
        for group in own
    }
    objective = _Objective(fitted, name, free, {group: pair[0] for group, pair in own.items()})
    # Short waves are stiff, and a shell that holds little moves the energy little.
    stiffness = {group: inverse_cholesky(2 * s + t).T for group, (s, t) in own.items()}
    for steps in _ROUNDS:
        current = _descended(objective, current, stiffness, steps)
    current, occupations = objective.natural_orbitals(current)
    tests = [one for one in trainings if not one.system.weight]
    errors = {one: error_of(one, name, current) for one in tests}
    return {
        symbol: replace(
            _with_shells(basis, current, occupations),
            errors={
                t.system.name: round(e, 6) for t, e in errors.items() if symbol in t.system.symbols
            },
        )
        for symbol, basis in free.items()
    }


def error_of(training: Training, name: str, coefficients: Coefficients) -> float:
    """In hartree per atom. The loop would add to it only in the second order."""
    value = _outcome(training, name, coefficients, exact=True).value
    return (value - training.grand_potential) / len(training.system.symbols)


class _Objective(NamedTuple):
    """The weighted mean over the systems, for each atom that is being fitted."""

    trainings: Sequence[Training]
    name: str
    free: Mapping[str, Basis]
    overlaps: Mapping[Group, Array]

    def __call__(self, coefficients: Coefficients) -> Outcome:
        cancel.check()
        value, weights = 0.0, dict.fromkeys(coefficients, 0.0)
        gradient = {group: np.zeros_like(one) for group, one in coefficients.items()}
        occupations = {group: np.zeros((one.shape[1],) * 2) for group, one in coefficients.items()}
        for training in self.trainings:
            outcome = _outcome(training, self.name, coefficients)
            weight = training.system.weight / sum(s in self.free for s in training.system.symbols)
            value += weight * (outcome.value - training.grand_potential)
            for group in outcome.gradient:
                # Only the dependence between atoms has a price.
                c, price = coefficients[group], weight * _DEPENDENCE_PRICE * training.copies(group)
                overlap = c.T @ (image := self.overlaps[group] @ c)
                value += price * np.linalg.slogdet(overlap)[1]
                gradient[group] += weight * outcome.gradient[group]
                gradient[group] += 2 * price * image @ np.linalg.inv(overlap)
                occupations[group] += training.system.weight * outcome.occupations[group]
                weights[group] += training.system.weight
        return Outcome(value, gradient, {g: one / weights[g] for g, one in occupations.items()})

    def natural_orbitals(
        self, coefficients: Coefficients
    ) -> tuple[Coefficients, dict[Group, Array]]:
        """Orthonormal shells of the same span, and their occupations, fullest first."""
        turned, occupations = {}, {}
        for group, matrix in self(coefficients).occupations.items():
            overlap = coefficients[group].T @ self.overlaps[group] @ coefficients[group]
            values, vectors = eigh(-overlap @ matrix @ overlap, overlap)
            turned[group], occupations[group] = coefficients[group] @ vectors, np.abs(values)
        return turned, occupations


def _descended(
    objective: _Objective, start: Coefficients, stiffness: Mapping[Group, Array], steps: int
) -> Coefficients:
    """After so many steps of L-BFGS, in variables for which the energy is about as curved."""
    from scipy.optimize import minimize

    start, occupations = objective.natural_orbitals(start)
    scales = {g: _FIRST_STEP / np.sqrt(one + _LEAST_OCCUPATION) for g, one in occupations.items()}
    ends = np.cumsum([one.size for one in start.values()])

    def moved(x: Array) -> Coefficients:
        parts = zip(start.items(), np.split(x, ends[:-1]), strict=True)
        return {g: c + stiffness[g] @ dx.reshape(c.shape) * scales[g] for (g, c), dx in parts}

    def function(x: Array) -> tuple[float, Array]:
        try:
            value, gradient, _ = objective(moved(x))
        except np.linalg.LinAlgError:  # The step has made the functions dependent.
            return _FAILED_STEP, np.zeros_like(x)
        return value, np.concatenate(
            [(stiffness[g].T @ gradient[g] * scales[g]).ravel() for g in start]
        )

    options = {"maxiter": steps, "maxcor": 40, "ftol": 1e-11, "gtol": 1e-10}
    return moved(
        minimize(function, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options).x
    )


def _outcome(training: Training, name: str, free: Coefficients, exact: bool = False) -> Outcome:
    """`exact` leaves out the price of dependence and the empty bands."""
    spans = training.spans[name]
    shells = {g: free.get(g, np.eye(len(span.overlap))) for g, span in spans.items()}
    columns = {g: spans[g].coefficients @ shells[g] for g in spans}
    sizes = [training.copies(g) * one.shape[1] for g, one in shells.items()]
    places = {
        g: slice(end - n, end) for g, n, end in zip(shells, sizes, np.cumsum(sizes), strict=True)
    }
    own = np.zeros((2, sum(sizes), sum(sizes)))
    for g, c in shells.items():
        for matrix, missed in zip(own, (spans[g].kinetic, spans[g].overlap), strict=True):
            _diagonal_blocks(matrix[places[g], places[g]], training.copies(g))[:] = c.T @ missed @ c

    value, filled, weighted, images = 0.0, 0.0, 0.0, 0.0
    for channel in training.channels:
        left = [_contracted(one, training, columns) for one in channel[1:]]
        h, s = (_contracted(one.conj().T, training, columns) + own[i] for i, one in enumerate(left))
        energies, vectors = eigh(h, s)
        excess, price = energies - training.mu, 0.0 if exact else _DEPENDENCE_PRICE
        empty = _EMPTY_WEIGHT * (training.system.is_bulk and not exact)
        levels = SMEARING.grand_potential(excess) + empty * SMEARING.grand_potential(
            excess - _EMPTY_WINDOW
        )
        f = 2 * (SMEARING.occupation(excess) + empty * SMEARING.occupation(excess - _EMPTY_WINDOW))
        # As C† S C = 1, the inverse of S is C C†, so its price shifts W.
        p, w = (
            channel.weight * (vectors * one) @ vectors.conj().T for one in (f, f * energies + price)
        )
        value += channel.weight * (2 * levels.sum() - price * np.linalg.slogdet(s)[1])
        filled, weighted = filled + p.real, weighted + w.real
        images = images + (p @ left[0] - w @ left[1]).real

    gradient, occupations, starts = {}, {}, _starts(training)
    for g in free.keys() & spans.keys():
        copies, rows = (
            training.copies(g),
            slice(starts[g], starts[g] + training.copies(g) * training.ranks[g]),
        )
        p, w = (_mean_block(one[places[g], places[g]], copies) for one in (filled, weighted))
        inner = spans[g].coefficients.T @ _mean_block(images[places[g], rows], copies).T
        missed = spans[g].kinetic @ free[g] @ p - spans[g].overlap @ free[g] @ w
        gradient[g], occupations[g] = 2 * copies * (inner + missed), p
    return Outcome(value, gradient, occupations)


def _starts(training: Training) -> dict[Group, int]:
    sizes = [training.copies(group) * rank for group, rank in training.ranks.items()]
    return dict(zip(training.ranks, np.cumsum([0, *sizes]).tolist(), strict=False))


def _contracted(matrix: Array, training: Training, columns: Coefficients) -> Array:
    """Cᵀ M, where C has the same real block for each atom and m of a group."""
    starts, parts = _starts(training), []
    floats = np.ascontiguousarray(matrix).view(matrix.real.dtype)
    for group, block in columns.items():
        rows = floats[starts[group] :][: training.copies(group) * len(block)]
        part = block.T @ rows.reshape(-1, len(block), rows.shape[1])
        parts.append(part.reshape(-1, rows.shape[1]))
    return np.concatenate(parts).view(np.result_type(matrix, float))


def _diagonal_blocks(matrix: Array, copies: int) -> Array:
    """A view of them."""
    return np.einsum("aiaj->aij", matrix.reshape(copies, len(matrix) // copies, copies, -1))


def _mean_block(matrix: Array, copies: int) -> Array:
    return _diagonal_blocks(matrix, copies).mean(axis=0)


def _start(
    group: Group, count: int, trainings: Sequence[Training], name: str, own: tuple[Array, Array]
) -> Array:
    """The lowest states in the atom's mean surroundings, with its functions held close."""
    overlap, kinetic = own
    potential = []
    for training in (one for one in trainings if group in one.ranks):
        span, copies = training.spans[name][group], training.copies(group)
        rows = slice(start := _starts(training)[group], start + copies * training.ranks[group])
        channels: Sequence[Channel] = training.channels
        h = sum(
            one.weight * _mean_block(one.hamiltonian[rows, rows].real, copies) for one in channels
        )
        potential.append(span.coefficients.T @ h @ span.coefficients + span.kinetic)
    return eigh(np.mean(potential, axis=0) + 0.05 * kinetic, overlap)[1][:, :count]


def _with_shells(basis: Basis, columns: Coefficients, occupations: Mapping[Group, Array]) -> Basis:
    shells = []
    for index, shell in enumerate(basis.shells):
        group, number = (basis.symbol, shell.degree), index - basis.degrees.index(shell.degree)
        column, occupation = columns[group][:, number], float(occupations[group][number])
        column = column * np.sign(column[np.abs(column).argmax()])
        shells.append(
            replace(shell, coefficients=column.round(_DIGITS), occupation=round(occupation, 5))
        )
    return replace(basis, shells=tuple(shells))
