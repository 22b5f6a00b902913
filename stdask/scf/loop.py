"""The self-consistent loop: V = δE/δn, eq. (2b), and n = n[V − μ], eq. (2a), until they agree.

It yields its state after each iteration; stopping, logging and checkpoints are the caller's.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import islice
from operator import or_

import numpy as np

from stdask.arrays import Array
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy, total
from stdask.scf.history import History
from stdask.scf.mixing import has_stalled, overlaps_with, pulay_step
from stdask.scf.problem import Convergence, LocalBound, Problem, leeway
from stdask.scf.state import Iteration, Record, State
from stdask.solvers.interface import SINGLE_PRECISION_TOLERANCE, Mixing
from stdask.system.grid import Grid
from stdask.terms import Term
from stdask.terms.parts import Density, Potential

_SPIN_DIAGNOSTICS = ("magnetization", "absolute_magnetization")
# A first residual above this shows a start from a guess, and not from an earlier solution.
_FAR_RESIDUAL = 0.02
# A loop lingers if it came within 10 times its tolerance more than 5 iterations ago.
_NEAR, _LINGERING = 10, 5
# In a step of dynamics, the solver's own error may be this share of the residual that ends it.
_SHARE_OF_ENOUGH = 0.16
# In a step of liquid water the largest |δn|/n is about 25 times the mean, at the quickest atom.
_SLACK_IN_DYNAMICS = 20.0


def iterate(
    problem: Problem, state: State, convergence: Convergence, runner: Runner
) -> Iterator[Iteration]:
    """Every iteration from `state` on, up to the first that has converged."""
    convergence = convergence.for_start(state)
    state = replace(state, density=_with_guesses(state.density, problem.terms, runner))
    while not (state.records and state.records[-1].converged):
        iteration = _iteration(problem, state, convergence, runner)
        state = iteration.state
        yield iteration
        del iteration


def last_iteration(
    problem: Problem, state: State, convergence: Convergence, runner: Runner, limit: int
) -> Iteration:
    """The first iteration that has converged, or else the last of `limit`."""
    return deque(islice(iterate(problem, state, convergence, runner), limit), maxlen=1).pop()


def _with_guesses(density: Density, terms: Sequence[Term], runner: Runner) -> Density:
    """The density with exactly the parts that the terms read. The terms guess any missing ones."""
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
    bound = problem.bound
    if bound and convergence.enough:
        bound = bound._replace(slack=_SLACK_IN_DYNAMICS)
    measured = ([*residual.named()], [*solution.density.named()], bound)
    sizes, *overlaps = runner.run(
        Field(residual.layout, _sizes, *measured).fold(_joined),
        *([] if problem.mixing.permittivity else [overlaps_with(state.history, residual)]),
        keep=residual.fields,
    )
    peak, (change, negative, *spin) = float(sizes[0]), (sizes[1:] * volume).tolist()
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
        diagnostics={**solution.diagnostics, **dict(zip(_SPIN_DIAGNOSTICS, spin, strict=False))},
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
    """The relative change Σ |residual| / Σ |value| of each part beyond n and m, such as τ."""
    for name in density.further_names:
        change, size = runner.run(
            *(
                total([part.map(np.abs).map(np.sum).total() for part in parts.named(name)])
                for parts in (residual, density)
            )
        )
        yield float(change / size) if size else 0.0


def _solver_tolerance(problem: Problem, records: Sequence[Record], rule: Convergence) -> float:
    """The tolerance for the solver, which asks for double precision if the loop lingers near it.

    In a narrow smearing, the rounding of a level at μ moves a thousand times as many electrons.
    """
    if enough := leeway(rule.enough, records):
        return max(rule.tolerance, _SHARE_OF_ENOUGH * enough)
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
    """The next history and input density. `overlaps` are the residual's, or None in insulators."""
    precondition = partial(problem.precondition, ldos)
    if overlaps is not None:
        history = _next_history(state, residual, overlaps, precondition, problem.mixing)
    else:
        # Screen before extrapolating: where levels cross μ, a bare residual is mostly overshoot.
        screened = precondition(residual)
        [products] = runner.run(overlaps_with(state.history, screened), keep=screened.fields)
        history = _next_history(state, screened, products, lambda step: step, problem.mixing)
    return history, state.density.map(np.add, history.steps[-1])


def _next_history(
    state: State,
    residual: Density,
    overlaps: Array,
    precondition: Callable[[Density], Density],
    mixing: Mixing,
) -> History:
    """The history after a `pulay_step`. If `mixing` asks, it restarts early on and at a stall."""
    history, records = state.history, state.records
    is_plain = 0 < len(records) < mixing.plain_steps and records[0].residual > _FAR_RESIDUAL
    if is_plain or (mixing.restarts and has_stalled(history, overlaps)):
        history, overlaps = History(), overlaps[-1:]
    return pulay_step(history, residual, overlaps, precondition, mixing)


def effective_potential(
    terms: Sequence[Term], density: Density, grid: Grid, runner: Runner
) -> tuple[Potential, dict[str, float], float]:
    """The total potential V, kept on the workers; the terms' energies by name; and ∫ V n."""
    energies, potentials = zip(*(term(density) for term in terms), strict=True)
    potential = Potential({name: _summed(potentials, name, density) for name in density.parts})
    by_name: dict[str, list[Lazy]] = {}
    for term, energy in zip(terms, energies, strict=True):
        by_name.setdefault(term.name, []).append(energy)
    sums = [density.energy_in(potential, grid.point_volume), *map(total, by_name.values())]
    potential_energy, *values = map(float, runner.run(*sums, keep=potential.fields))
    return potential, dict(zip(by_name, values, strict=True)), potential_energy


def _summed(potentials: Sequence[Potential], name: str, density: Density) -> Field:
    """The sum of the potentials' parts of this name, or zeros in the shape of the density's."""
    parts = [potential.parts[name] for potential in potentials if name in potential.parts]
    return parts[0].map(_sum, parts[1:]) if parts else density.parts[name].map(np.zeros_like)


class Stopwatch:
    """The seconds spent in each phase. `lap` adds the time since the last lap to a phase."""

    def __init__(self, *phases: str) -> None:
        self.laps = dict.fromkeys(phases, 0.0)
        self._last = time.perf_counter()

    def lap(self, phase: str) -> None:
        now = time.perf_counter()
        self.laps[phase], self._last = self.laps.get(phase, 0.0) + now - self._last, now


def _sum(first: Array, blocks: list[Array]) -> Array:
    result = first.copy()
    for block in blocks:
        result += block
    return result


def difference(first: Array, second: Array) -> Array:
    """first − second in single precision, which holds the small difference of similar densities."""
    return np.subtract(first, second, out=np.empty(first.shape, np.float32), casting="same_kind")


def _sizes(residual: list[Array], density: list[Array], bound: LocalBound | None) -> Array:
    """A block's `bound.peak`; then its sums of |δn↑| + |δn↓|, of negative n, of m and of |m|."""
    change = np.abs(residual[0])
    for spin_residual in residual[1:]:  # |δn↑| + |δn↓| is the larger of |δn| and |δm|.
        np.maximum(change, np.abs(spin_residual), out=change)
    parts = (change, -density[0][density[0] < 0], *density[1:], *map(np.abs, density[1:]))
    peak = bound.peak(change, density[0]) if bound else 0.0
    return np.array([peak, *(part.sum(dtype=float) for part in parts)])


def _joined(first: Array, second: Array) -> Array:
    """The `_sizes` of two blocks together."""
    return np.append(max(first[0], second[0]), first[1:] + second[1:])
