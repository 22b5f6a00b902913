"""The sums of primitives that give the lowest band energy over the training systems."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.parallel import cancel
from stdask.solvers.kohn_sham.fitting.band_energy import (
    DEPENDENCE_PRICE,
    Coefficients,
    Outcome,
    band_energy,
    error_of,
    mean_block,
)
from stdask.solvers.kohn_sham.fitting.systems import System
from stdask.solvers.kohn_sham.fitting.training import (
    Group,
    Training,
    own_matrices,
    radial_functions,
)
from stdask.solvers.linear_algebra import eigh, inverse_cholesky

# The steps of L-BFGS in each round. A round starts from natural orbitals, scaled by occupation.
_ROUNDS = (10, 20, 45)
_LEAST_OCCUPATION = 2e-4
# L-BFGS tries a step of length one first. A failed step costs more hartree than any start.
_FIRST_STEP, _FAILED_STEP = 0.02, 100.0
_DIGITS = 7
# This share of the kinetic energy is added for the first shells, to keep them smooth.
_START_STIFFENING = 0.05


def contract(
    bases: Mapping[str, Basis], trainings: Sequence[Training], name: str
) -> dict[str, Basis]:
    """The `bases` that were unfitted, by element: fitted, and with their errors in test systems."""
    free = {symbol: basis for symbol, basis in bases.items() if not basis.is_fitted}
    on_atom = {
        (symbol, degree): own_matrices(degree, radial_functions(basis, degree))
        for symbol, basis in free.items()
        for degree in sorted(set(basis.degrees))
    }
    fitted = [training for training in trainings if training.system.weight]
    current = {
        group: _start(group, free[group[0]].degrees.count(group[1]), fitted, name, on_atom[group])
        for group in on_atom
    }
    objective = _Objective(fitted, name, free, {group: pair[0] for group, pair in on_atom.items()})
    # Short waves are stiff, and a shell that holds little moves the energy little.
    stiffness = {group: inverse_cholesky(2 * s + t).T for group, (s, t) in on_atom.items()}
    for steps in _ROUNDS:
        current = _descended(objective, current, stiffness, steps)
    current, occupations = objective.natural_orbitals(current)
    tests = (training for training in trainings if not training.system.weight)
    errors = {test.system: error_of(test, name, current) for test in tests}
    return {symbol: _filled_in(free[symbol], current, occupations, errors) for symbol in free}


class _Objective(NamedTuple):
    """What the fit lowers: the systems' band energies above plane waves, per fitted atom."""

    trainings: Sequence[Training]
    name: str
    free: Mapping[str, Basis]
    overlaps: Mapping[Group, Array]

    def __call__(self, coefficients: Coefficients) -> Outcome:
        cancel.check()
        value, weights = 0.0, dict.fromkeys(coefficients, 0.0)
        gradient = {group: np.zeros_like(c) for group, c in coefficients.items()}
        occupations = {group: np.zeros((c.shape[1],) * 2) for group, c in coefficients.items()}
        for training in self.trainings:
            outcome = band_energy(training, self.name, coefficients)
            weight = training.system.weight / sum(s in self.free for s in training.system.symbols)
            value += weight * (outcome.value - training.grand_potential)
            for group in outcome.gradient:
                # Only the dependence between atoms has a price.
                c, price = coefficients[group], weight * DEPENDENCE_PRICE * training.copies(group)
                overlap = c.T @ (image := self.overlaps[group] @ c)
                value += price * np.linalg.slogdet(overlap)[1]
                gradient[group] += weight * outcome.gradient[group]
                gradient[group] += 2 * price * image @ np.linalg.inv(overlap)
                occupations[group] += training.system.weight * outcome.occupations[group]
                weights[group] += training.system.weight
        return Outcome(value, gradient, {g: p / weights[g] for g, p in occupations.items()})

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
    """The coefficients after so many steps of L-BFGS, in variables of about equal curvature."""
    from scipy.optimize import minimize

    start, occupations = objective.natural_orbitals(start)
    scales = {g: _FIRST_STEP / np.sqrt(f + _LEAST_OCCUPATION) for g, f in occupations.items()}
    ends = np.cumsum([c.size for c in start.values()])

    def moved(x: Array) -> Coefficients:
        parts = zip(start.items(), np.split(x, ends[:-1]), strict=True)
        return {g: c + stiffness[g] @ dx.reshape(c.shape) * scales[g] for (g, c), dx in parts}

    def function(x: Array) -> tuple[float, Array]:
        try:
            value, gradient, _ = objective(moved(x))
        except np.linalg.LinAlgError:  # The step has made the functions dependent.
            return _FAILED_STEP, np.zeros_like(x)
        slopes = [(stiffness[g].T @ gradient[g] * scales[g]).ravel() for g in start]
        return value, np.concatenate(slopes)

    options = {"maxiter": steps, "maxcor": 40, "ftol": 1e-11, "gtol": 1e-10}
    least = minimize(function, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options)
    return moved(least.x)


def _start(
    group: Group, count: int, trainings: Sequence[Training], name: str, atom: tuple[Array, Array]
) -> Array:
    """Starting coefficients: the lowest states of one atom's block of H, averaged over systems."""
    (overlap, kinetic), blocks = atom, []
    for training in (training for training in trainings if group in training.ranks):
        span, rows = training.spans[name][group], training.places(training.ranks)[group]
        summed = np.sum([weight * h[rows, rows].real for weight, h, _ in training.matrices], axis=0)
        block = mean_block(summed, training.copies(group))
        blocks.append(span.coefficients.T @ block @ span.coefficients + span.kinetic)
    return eigh(np.mean(blocks, axis=0) + _START_STIFFENING * kinetic, overlap)[1][:, :count]


def _filled_in(
    outline: Basis,
    columns: Coefficients,
    occupations: Mapping[Group, Array],
    errors: Mapping[System, float],
) -> Basis:
    shells, symbol = [], outline.symbol
    for index, shell in enumerate(outline.shells):
        group, number = (symbol, shell.degree), index - outline.degrees.index(shell.degree)
        column, occupation = columns[group][:, number], round(float(occupations[group][number]), 5)
        column = (column * np.sign(column[np.abs(column).argmax()])).round(_DIGITS)
        shells.append(replace(shell, coefficients=column, occupation=occupation))
    named = {test.name: round(error, 6) for test, error in errors.items() if symbol in test.symbols}
    return replace(outline, shells=tuple(shells), errors=named)
