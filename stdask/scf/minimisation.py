"""The least energy over φ = √n at a fixed particle number, for an explicit kinetic functional.

Each iteration takes one whole step of L-BFGS, and goes back along it only if the energy has risen.
It yields the same states as the self-consistent loop. Where φ is negative, as rounding makes it in
vacuum, so is the state's density.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field, dot, integral
from stdask.parallel.lazy import Lazy
from stdask.scf.history import History, dots
from stdask.scf.lbfgs import is_convex, lbfgs_step, slopes_along
from stdask.scf.loop import Stopwatch, effective_potential
from stdask.scf.problem import Convergence
from stdask.scf.root_preconditioner import RootPreconditioner
from stdask.scf.state import Iteration, Record, State
from stdask.solvers.kinetic_functional import KineticFunctional
from stdask.system.grid import Grid
from stdask.terms import Term
from stdask.terms.parts import Density, Potential

# The energy may rise by this share of the kinetic energy, which rounding alone can cause.
_NOISE = 1e-6
_MOST_TRIES = 8
# A point with less than this share of the mean density counts as vacuum.
_VACUUM = 0.03
# The residual is at least the largest |δn|/n over this. In a crystal that is up to 20 times the
# mean. At a defect in a large cell it is far more, and the mean would hide its wrong forces.
_PEAK_OVER_MEAN = 30


@dataclass(frozen=True, eq=False)
class Minimisation:
    """The problem of minimising T[φ] + Σ terms, with its preconditioner."""

    grid: Grid
    terms: tuple[Term, ...]
    solver: KineticFunctional
    precondition: RootPreconditioner
    particles: float
    depth: int
    """How many earlier steps L-BFGS remembers."""
    dtype: np.dtype


class _Point(NamedTuple):
    """A normalised φ, with the energy and its gradient there."""

    root: Field
    potential: Potential
    energy_parts: dict[str, float]
    mu: float
    gradient: Field
    """½ δE/δφ − μφ."""
    slopes: Array
    """The gradient's dot product with each earlier step."""


def minimise(
    problem: Minimisation, state: State, convergence: Convergence, runner: Runner
) -> Iterator[Iteration]:
    """Every iteration from `state` on, up to the first that has converged."""
    convergence = convergence.for_start(state)
    while not (state.records and state.records[-1].converged):
        iteration = _iteration(problem, state, convergence, runner)
        state = iteration.state
        yield iteration
        del iteration


def _iteration(
    problem: Minimisation, state: State, convergence: Convergence, runner: Runner
) -> Iteration:
    clock = Stopwatch("poisson", "density", "halo", "mixing")
    point, history, tries = _lower_point(problem, state, runner, clock)
    root, gradient, slopes = point.root, point.gradient, point.slopes
    if not is_convex(history, slopes):
        history, slopes = History(), slopes[:0]
    precondition = partial(problem.precondition, root, point.potential.total, point.mu)
    step = lbfgs_step(history, gradient, slopes, precondition, runner)
    step = step.map(_tangent, root, step.map(dot, root).total(), _sum_of_squares(problem))
    following = root.map(_signed_square, step)
    thin = (_VACUUM * problem.particles / problem.grid.volume) ** 0.5
    sizes = step.map(_sizes, root, gradient, thin).total()
    peaks = step.map(_peaks, root).fold(np.maximum)
    (slope, change, empty), (peak, densest) = runner.run(sizes, peaks, keep=[step, following])
    overlaps = np.pad(history.overlaps, (0, 1))
    overlaps[:, -1] = [*slopes, slope]
    clock.lap("mixing")

    record = Record(
        energy_parts=point.energy_parts,
        mu=point.mu,
        particles=problem.particles,
        residual=float(max(change / _sum_of_squares(problem), peak / densest / _PEAK_OVER_MEAN)),
        negative_charge=0.0,
        seconds=clock.laps,
        converged=False,
        diagnostics={"evaluations": tries, "vacuum_share": float(empty) / problem.grid.size},
    )
    record = replace(record, converged=convergence.met(state.records, record))
    history = history.extended(Density.of(gradient), Density.of(step), overlaps, problem.depth)
    history = History() if record.converged else history
    state = State(Density.of(following), history, None, (*state.records, record), record.residual)
    return Iteration(point.potential, Density.of(root.map(_square)), state)


def _lower_point(
    problem: Minimisation, state: State, runner: Runner, clock: Stopwatch
) -> tuple[_Point, History, int]:
    """The state's φ, moved back along the last step until the energy has not risen.

    It comes with the history, whose last step is shortened to match, and the number of tries.
    """
    history, root = state.history, state.density.total.map(_signed_root, problem.dtype)
    for tries in range(1, _MOST_TRIES + 1):
        point = _point_at(problem, root, history, runner, clock)
        if not (history.steps and state.records):
            return point, history, tries
        rise = sum(point.energy_parts.values()) - state.records[-1].energy
        if rise <= _NOISE * point.energy_parts["kinetic"]:
            return point, history, tries
        # The least of the parabola through both energies and the first slope.
        slope = 2 * problem.grid.point_volume * history.overlaps[-1, -1]
        share = float(np.clip(slope / (2 * (slope - rise)), 0.1, 0.5))
        step = history.steps[-1].total
        root = point.root.map(_back, step, step.map(dots, [point.root, step]).total(), share)
        steps = (*history.steps[:-1], history.steps[-1].map(np.multiply, share))
        scales = np.append(np.ones(len(steps) - 1), share)
        history = History(history.residuals, steps, history.overlaps * scales[:, None])
        runner.run(keep=[root, steps[-1].total])
    raise RunError("the energy does not fall along its gradient; try a smaller grid.spacing")


def _point_at(
    problem: Minimisation, root: Field, history: History, runner: Runner, clock: Stopwatch
) -> _Point:
    volume, squares = problem.grid.point_volume, _sum_of_squares(problem)
    root = root.map(_normalised, root.map(dot, root).total(), squares)
    runner.run(keep=[root])
    # Beside vacuum, the electrons' and the ions' potentials cancel beyond single precision.
    potential, energies, of_potential = effective_potential(
        problem.terms, Density.of(root.map(_square)), problem.grid, runner
    )
    clock.lap("poisson")
    kinetic, applied = problem.solver(root)
    mu = Lazy(_mean, integral([root], [applied], volume), of_potential, problem.particles)
    gradient = applied.map(_gradient, root, potential.total, mu)
    kinetic, mu, slopes = runner.run(kinetic, mu, slopes_along(history, gradient), keep=[gradient])
    clock.lap("density")
    return _Point(root, potential, {"kinetic": float(kinetic), **energies}, mu, gradient, slopes)


def _sum_of_squares(problem: Minimisation) -> float:
    return problem.particles / problem.grid.point_volume


def _mean(of_kinetic: float, of_potential: float, particles: float) -> float:
    return (of_kinetic + of_potential) / particles


def _signed_root(density: Array, dtype: np.dtype) -> Array:
    density = density.astype(dtype, copy=False)
    return np.copysign(np.sqrt(np.abs(density)), density)


def _signed_square(root: Array, step: Array) -> Array:
    moved = root + step
    return moved * np.abs(moved)


def _square(root: Array) -> Array:
    return np.square(root, dtype=float)


def _normalised(root: Array, present: float, wanted: float) -> Array:
    """φ rescaled to the wanted Σ φ². It adds a change, since a factor near 1 would be rounded."""
    return root + ((wanted / present) ** 0.5 - 1) * root


def _gradient(applied: Array, root: Array, potential: Array, mu: float) -> Array:
    result = np.subtract(potential, mu, out=np.empty_like(root), casting="same_kind")
    result *= root
    result += applied
    return result.astype(np.float32, copy=False)


def _tangent(step: Array, root: Array, along: float, squares: float) -> Array:
    return (step - along / squares * root).astype(np.float32, copy=False)


def _sizes(step: Array, root: Array, gradient: Array, thin: float) -> Array:
    """A block's sums of step · gradient, of the step's |δn|, and of points with |φ| < `thin`."""
    size = np.abs(root)
    change, empty = 2 * dot(np.abs(step), size), np.count_nonzero(size < thin)
    return np.array([dot(step, gradient), change, empty])


def _peaks(step: Array, root: Array) -> Array:
    """The largest |δn| that a step makes, and the largest n."""
    change = step * root
    return np.array([2 * max(change.max(), -change.min()), root.max() ** 2], float)


def _back(root: Array, step: Array, overlaps: Array, share: float) -> Array:
    """φ with only `share` of the last step, which was orthogonal to the earlier φ."""
    return root - float((1 - share) * overlaps[0] / overlaps[1]) * step
