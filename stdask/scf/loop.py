"""The self-consistent loop: V = δE/δn, eq. (2b), and n = n[V − μ], eq. (2a), until they agree.

It yields its state after each iteration; stopping, logging and checkpoints are the caller's.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import or_

import numpy as np

from stdask.arrays import Array
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field
from stdask.parallel.lazy import total
from stdask.scf.history import History
from stdask.scf.mixing import has_stalled, overlaps_with, pulay_step
from stdask.scf.problem import Convergence, LocalBound, Problem
from stdask.scf.state import Iteration, Record, State
from stdask.solvers.interface import SINGLE_PRECISION_TOLERANCE
from stdask.system.grid import Grid
from stdask.terms import Term
from stdask.terms.parts import Density, Potential

_OF_SPIN = ("magnetization", "absolute_magnetization")
# A start from an earlier solution has a smaller residual.
_FAR_RESIDUAL = 0.02
# A loop lingers if it came within this multiple of its tolerance more than so many iterations ago.
_NEAR, _LINGERING = 10, 5


def iterate(
    problem: Problem, state: State, convergence: Convergence, runner: Runner
) -> Iterator[Iteration]:
    """Every iteration from `state` on, up to the first that has converged."""
    convergence = replace(convergence, tolerance=state.tolerance_share * convergence.tolerance)
    state = replace(state, density=_with_guesses(state.density, problem.terms, runner))
    while not (state.records and state.records[-1].converged):
        iteration = _iteration(problem, state, convergence, runner)
        state = iteration.state
        yield iteration
        del iteration


def _with_guesses(density: Density, terms: Sequence[Term], runner: Runner) -> Density:
    """With just the parts that the terms read. They guess those that the density lacks."""
    wanted = reduce(or_, (term.guess(density) for term in terms), Density.of(*density.named()))
    if wanted.parts.keys() == density.parts.keys():
        return density
    density = Density({name: density.parts.get(name, part) for name, part in wanted.parts.items()})
    runner.run(keep=density.fields)
    return density


def _iteration(
    problem: Problem, state: State, convergence: Convergence, runner: Runner
) -> Iteration:
    volume, clock = problem.grid.point_volume, Stopwatch()
    potential, energies, potential_energy = effective_potential(
        problem.terms, state.density, problem.grid, runner
    )
    clock.lap("poisson")

    tolerance = _solver_tolerance(problem, state.records, convergence)
    solution = problem.solver.solve(potential, state.solver, tolerance, state.expected_residual)
    clock.lap("density")
    clock.laps["halo"] = solution.halo_seconds
    clock.laps["density"] -= solution.halo_seconds

    residual = solution.density.map(difference, state.density)
    measured = ([*residual.named()], [*solution.density.named()], problem.bound)
    sizes, *overlaps = runner.run(
        Field(residual.layout, _sizes, *measured).fold(_joined),
        *([] if problem.mixing.permittivity else [overlaps_with(state.history, residual)]),
        keep=residual.fields,
    )
    peak, (change, negative, *moment) = float(sizes[0]), (sizes[1:] * volume).tolist()
    record = Record(
        # The Harris–Foulkes energy, eq. (1): E = (E1 + μN) − ∫ V n_in + Σ term[n_in].
        # It is stationary in the input density.
        energy_parts={"kinetic": solution.energy - potential_energy, **energies},
        mu=solution.mu,
        particles=solution.particles,
        residual=max(
            change / solution.particles, peak, *_further_changes(residual, solution.density, runner)
        ),
        negative_charge=negative,
        seconds=clock.laps,
        converged=False,
        diagnostics={**solution.diagnostics, **dict(zip(_OF_SPIN, moment, strict=False))},
    )
    mixed = partial(_mixed, problem, state, residual, solution.ldos, runner, *overlaps)
    history, density, one_more_step = state.history, state.density, None
    if solution.settled and convergence.met(state.records, record):
        record, one_more_step = replace(record, converged=True), lambda: mixed()[1]
    else:
        history, density = mixed()
        runner.run(keep=[*density.fields, *history.steps[-1].fields])
    clock.lap("mixing")
    state = State(density, history, solution.state, (*state.records, record), record.residual)
    return Iteration(potential, solution.density, state, one_more_step)


def _further_changes(residual: Density, density: Density, runner: Runner) -> Iterator[float]:
    """Σ |residual| / Σ |value| for each part beyond n and m."""
    for name in density.further_names:
        change, size = runner.run(
            *(
                total([part.map(np.abs).map(np.sum).total() for part in parts.named(name)])
                for parts in (residual, density)
            )
        )
        yield float(change / size) if size else 0.0


def _solver_tolerance(problem: Problem, records: Sequence[Record], rule: Convergence) -> float:
    """A loop that lingers just above its tolerance needs double precision.

    In a narrow smearing, the rounding of a level at μ moves a thousand times as many electrons.
    """
    if not records:
        return rule.tolerance
    tolerance = rule.distance(records[-1].particles)
    lingers = any(record.residual < _NEAR * tolerance for record in records[:-_LINGERING])
    if problem.may_refine and lingers:
        return min(tolerance, 0.9 * SINGLE_PRECISION_TOLERANCE)
    return tolerance


def _mixed(
    problem: Problem,
    state: State,
    residual: Density,
    ldos: Field,
    runner: Runner,
    overlaps: Array | None = None,
) -> tuple[History, Density]:
    """The next history, and the next input density. Without overlaps, it preconditions first."""
    history = state.history
    precondition: Callable[[Density], Density] = partial(problem.precondition, ldos)
    if overlaps is None:
        # Where levels cross μ, a residual is mostly electrons that went too far.
        residual, precondition = precondition(residual), _unchanged
        [overlaps] = runner.run(overlaps_with(history, residual), keep=residual.fields)
    is_plain = len(state.records) < problem.mixing.plain_steps and _is_from_guess(state)
    if is_plain or (problem.mixing.restarts and has_stalled(history, overlaps)):
        history, overlaps = History(), overlaps[-1:]
    history = pulay_step(history, residual, overlaps, precondition, problem.mixing)
    return history, state.density.map(np.add, history.steps[-1])


def _unchanged(residual: Density) -> Density:
    return residual


def _is_from_guess(state: State) -> bool:
    return bool(state.records) and state.records[0].residual > _FAR_RESIDUAL


def effective_potential(
    terms: Sequence[Term], density: Density, grid: Grid, runner: Runner
) -> tuple[Potential, dict[str, float], float]:
    """The potential V, which is kept; the terms' energies by name; and ∫ V n."""
    energies, potentials = zip(*(term(density) for term in terms), strict=True)
    potential = Potential({name: _summed(potentials, name, density) for name in density.parts})
    names = list(dict.fromkeys(term.name for term in terms))
    by_name = [
        total([e for e, term in zip(energies, terms, strict=True) if term.name == name])
        for name in names
    ]
    potential_energy, *values = runner.run(
        density.energy_in(potential, grid.point_volume), *by_name, keep=potential.fields
    )
    return potential, dict(zip(names, map(float, values), strict=True)), float(potential_energy)


def _summed(potentials: Sequence[Potential], name: str, density: Density) -> Field:
    """The sum of the potentials' parts of this name, or zeros in the shape of the density's."""
    parts = [potential.parts[name] for potential in potentials if name in potential.parts]
    return parts[0].map(_sum, parts[1:]) if parts else density.parts[name].map(np.zeros_like)


class Stopwatch:
    """The seconds of each phase."""

    def __init__(self, *phases: str) -> None:
        self.laps = dict.fromkeys(phases, 0.0)
        self._last = time.perf_counter()

    def lap(self, phase: str) -> None:
        now = time.perf_counter()
        self.laps[phase], self._last = self.laps.get(phase, 0.0) + now - self._last, now


def _sum(block: Array, others: list[Array]) -> Array:
    result = block.copy()
    for other in others:
        result += other
    return result


def difference(first: Array, second: Array) -> Array:
    """Of two similar densities: it is small, so single precision holds it."""
    return np.subtract(first, second, out=np.empty(first.shape, np.float32), casting="same_kind")


def _sizes(residual: list[Array], density: list[Array], bound: LocalBound | None) -> Array:
    """The bound's peak; then sums of Σ_σ |r_σ|, of the negative density, and of m and of |m|."""
    change = np.abs(residual[0])
    for other in residual[1:]:
        np.maximum(change, np.abs(other), out=change)
    parts = (change, -density[0][density[0] < 0], *density[1:], *map(np.abs, density[1:]))
    peak = bound.peak(change, density[0]) if bound else 0.0
    return np.array([peak, *(part.sum(dtype=float) for part in parts)])


def _joined(first: Array, second: Array) -> Array:
    """The `_sizes` of two blocks together."""
    return np.append(max(first[0], second[0]), first[1:] + second[1:])
