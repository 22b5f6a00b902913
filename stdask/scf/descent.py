"""Iterations that always lower the energy, for open shells whose levels keep crossing at μ.

Pulay's method seeks any fixed point, even a saddle, and needs a density that responds smoothly.
But in a nickel atom a shift of 0.05 eV moves a whole electron from 4s to 3d. Here the next input is
instead that mixture of the earlier outputs which has the least energy: the EDIIS of Kudin, Scuseria
and Cancès, J. Chem. Phys. 116, 8255 (2002). Near the minimum, Pulay's method takes over again.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from itertools import compress, count
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.parallel.executor import Runner
from stdask.scf.history import History, weighted_sum
from stdask.scf.loop import effective_potential, iterate
from stdask.scf.problem import Convergence, Problem
from stdask.scf.state import Iteration, Record, State
from stdask.solvers.interface import Mixing
from stdask.terms.parts import Density, Potential

# A loop that has lately been below this residual needs no descent.
_NEAR_RESIDUAL = 5e-3
# A descent may end on a plateau. Pulay's method then gets 6 iterations before the next descent.
_LATER_PATIENCE, _MOST_DESCENTS = 6, 3
# A descent ends once its last 6 steps have together gained less than 1e-5 hartree, or after 50.
_LAST_STEPS, _LEAST_GAIN, _MOST_STEPS = 6, 1e-5, 50
# An output with less than this weight in the mixture is dropped, unless it is among the last 3.
_LEAST_WEIGHT, _RECENT = 1e-6, 3
# A level at μ makes the density overshoot some tenfold, so Pulay's method goes on in small steps.
_CAUTIOUS = Mixing(first_share=0.1, later_share=0.3, depth=16)


class _Output(NamedTuple):
    """The output density n of one iteration, with the potential V[n] and the energy E[n]."""

    density: Density
    potential: Potential
    energy: float


def iterate_with_descent(
    problem: Problem, state: State, convergence: Convergence, runner: Runner
) -> Iterator[Iteration]:
    """Like `iterate`, but descends while the residual stays large, if `descends_after` is set."""
    convergence = convergence.for_start(state)
    state = replace(state, tolerance_share=1.0)
    patience, since = problem.mixing.descends_after, 0
    for descents in count():
        for iteration in iterate(problem, state, convergence, runner):
            state = iteration.state
            yield replace(iteration, mixed_since=since)
            del iteration
            if patience and descents < _MOST_DESCENTS and _is_lost(state.records[since:], patience):
                break
        else:
            return
        state = yield from _descend(problem, state, convergence, runner)
        problem = replace(problem, mixing=_CAUTIOUS)
        patience, since = _LATER_PATIENCE, len(state.records)


def _is_lost(records: Sequence[Record], patience: int) -> bool:
    """Whether Pulay's method has had `patience` iterations, and is still far from the solution."""
    is_far = all(record.residual > _NEAR_RESIDUAL for record in records[-_RECENT:])
    return is_far and len(records) >= patience and not records[-1].converged


def _descend(
    problem: Problem, state: State, convergence: Convergence, runner: Runner
) -> Generator[Iteration, None, State]:
    outputs: list[_Output] = []
    energies: list[float] = []
    weights = np.zeros(0)
    while not _has_arrived(energies):
        iteration = next(iterate(problem, replace(state, history=History()), convergence, runner))
        if iteration.record.converged:
            yield iteration
            return iteration.state
        outputs.append(_output_of(iteration, state.density, problem, runner))
        start = np.append(weights, 1 - weights.sum())
        weights, energy = _best_mixture(outputs, start, problem.grid.point_volume, runner)
        energies.append(energy)

        is_kept = weights > _LEAST_WEIGHT
        is_kept[-_RECENT:] = True
        outputs, weights = list(compress(outputs, is_kept)), weights[is_kept]
        first, *others = (output.density for output in outputs)
        density = first.map(weighted_sum, others, weights / weights.sum())
        runner.run(keep=density.fields)
        state = replace(iteration.state, density=density, history=History())
        yield replace(iteration, state=state, mixed_since=len(state.records))
    return state


def _has_arrived(energies: Sequence[float]) -> bool:
    if len(energies) <= _LAST_STEPS:
        return False
    return energies[-1 - _LAST_STEPS] - energies[-1] < _LEAST_GAIN or len(energies) >= _MOST_STEPS


def _output_of(iteration: Iteration, given: Density, problem: Problem, runner: Runner) -> _Output:
    """The iteration's output density with its potential and energy. `given` was the input."""
    density, volume = iteration.density, problem.grid.point_volume
    potential, parts, _ = effective_potential(problem.terms, density, problem.grid, runner)
    applied = iteration.potential
    of_input, of_output = runner.run(*(n.energy_in(applied, volume) for n in (given, density)))
    # The record's kinetic energy is the band energy less ∫ V n_in; the output's is less ∫ V n_out.
    kinetic = iteration.record.energy_parts["kinetic"] + of_input - of_output
    return _Output(density, potential, kinetic + sum(parts.values()))


def _best_mixture(
    outputs: Sequence[_Output], start: Array, point_volume: float, runner: Runner
) -> tuple[Array, float]:
    """The c ≥ 0 of sum one that minimise E = Σ c_i E_i − ¼ Σ c_i c_j ∫ ΔV_ij Δn_ij, and that E."""
    from scipy.optimize import minimize

    products = (a.density.energy_in(b.potential, point_volume) for a in outputs for b in outputs)
    crossed = np.reshape(runner.run(*products), (len(outputs), -1))
    energies, diagonal = np.array([output.energy for output in outputs]), np.diag(crossed)
    stiffness = diagonal[:, None] + diagonal - crossed - crossed.T
    excess = energies - energies.min()
    least = minimize(
        lambda c: (c @ excess - c @ stiffness @ c / 4, excess - stiffness @ c / 2),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(outputs),
        constraints={"type": "eq", "fun": lambda c: c.sum() - 1},
        options={"ftol": 1e-14, "maxiter": 300},
    )
    return least.x, energies.min() + least.fun
