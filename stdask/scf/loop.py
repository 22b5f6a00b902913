"""The self-consistent loop of eqs. (2a) to (2c).

It yields its state after each iteration; stopping, logging and checkpoints are the caller's.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from stdask.arrays import Array
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field, dot
from stdask.scf.mixing import PulayMixer
from stdask.scf.problem import Problem
from stdask.solvers.trotter.method import Tolerances
from stdask.solvers.trotter.solver import QuadratureState, TrotterSolver
from stdask.solvers.trotter.survey import measure_histogram

Preconditioner = Callable[[Field, Field], Field]

# Errors this far below the last residual do not slow the loop.
_HARMLESS_SHARE = 0.01
_ROUGH_RESIDUAL = 0.3


@dataclass(frozen=True)
class Record:
    """The scalars of one iteration."""

    energy_parts: dict[str, float]
    mu: float
    particles: float
    residual: float
    negative_charge: float
    time_nodes: int
    quadrature_error: float
    seconds: dict[str, float]
    converged: bool

    @property
    def energy(self) -> float:
        return sum(self.energy_parts.values())


@dataclass(frozen=True, eq=False)
class State:
    """All that the next iteration needs."""

    density: Field
    history: PulayMixer = field(default_factory=PulayMixer)
    tuning: QuadratureState = field(default_factory=QuadratureState)
    records: tuple[Record, ...] = ()
    expected_residual: float = _ROUGH_RESIDUAL
    """It sets how exact the next iteration needs to be."""


@dataclass(frozen=True, eq=False)
class Iteration:
    potential: Field
    density: Field
    """The output density, which belongs to `potential`."""
    state: State

    @property
    def record(self) -> Record:
        return self.state.records[-1]


def iterate(
    problem: Problem,
    state: State,
    precondition: Preconditioner,
    tolerance: float,
    executor: Runner,
    advance: Advance | None = None,
) -> Iterator[Iteration]:
    """Iterate until the distance between input and output density is below `tolerance`."""
    filler = TrotterSolver(problem.method, problem.grid, problem.filling, executor, advance)
    while not (state.records and state.records[-1].converged):
        iteration = _iteration(problem, state, precondition, tolerance, filler)
        state = iteration.state
        yield iteration
        del iteration


def _iteration(
    problem: Problem,
    state: State,
    precondition: Preconditioner,
    tolerance: float,
    filler: TrotterSolver,
) -> Iteration:
    grid, executor, clock = problem.grid, filler.executor, _Stopwatch()

    energies, potentials = {}, []
    for term in problem.terms:
        energies[term.name], potential = term(state.density)
        potentials.append(potential)
    potential = problem.external.map(_sum, potentials)
    integrals = state.density.map(_integrals, [problem.external, potential]).total()
    levels, (external, effective), *interaction = executor.run(
        measure_histogram(potential, grid, problem.method),
        integrals,
        *energies.values(),
        keep=[potential],
    )
    del potentials, integrals
    energies = dict(zip(energies, interaction, strict=True))
    clock.lap("poisson")

    effort = _effort(problem.method.accuracy, tolerance, state.expected_residual)
    occupied, tuning = filler(potential, levels, effort, state.tuning)
    clock.lap("density")
    clock.laps["halo"] = occupied.halo_seconds
    clock.laps["density"] -= occupied.halo_seconds

    residual = occupied.density.map(difference, state.density)
    sizes, overlaps = executor.run(
        residual.map(_sizes, occupied.density).total(),
        state.history.overlaps_with(residual),
        keep=[residual],
    )
    distance = float(sizes[0]) * grid.point_volume / occupied.particles
    converged = bool(distance < tolerance and tuning.settled(problem.method.accuracy))
    history, density = state.history, state.density
    if problem.method.factorization.is_local and history.stalled_at(overlaps):
        # With exchange, a Thomas–Fermi density jumps at its edge, which misleads the extrapolation.
        history, overlaps = PulayMixer(), overlaps[-1:]
    if not converged:
        history = history.extended(residual, overlaps, lambda r: precondition(r, occupied.states))
        density = density.map(np.add, history.steps[-1])
        executor.run(keep=[density, history.steps[-1]])
    clock.lap("mixing")

    # Eq. (1) at the input density, in which it is stationary.
    parts = {
        "kinetic": occupied.energy - effective * grid.point_volume,
        "external": external * grid.point_volume,
        **energies,
        "ion_ion": problem.ion_energy,
    }
    record = Record(
        energy_parts={name: float(value) for name, value in parts.items()},
        mu=occupied.mu,
        particles=occupied.particles,
        residual=distance,
        negative_charge=float(sizes[1]) * grid.point_volume,
        time_nodes=len(tuning.nodes or ()),
        quadrature_error=tuning.error,
        seconds=clock.laps,
        converged=converged,
    )
    state = State(density, history, tuning, (*state.records, record), distance)
    return Iteration(potential, occupied.density, state)


def _effort(accuracy: float, tolerance: float, residual: float) -> Tolerances:
    """Early iterations make do with fewer time nodes and less precision."""
    slack = _HARMLESS_SHARE * min(residual, _ROUGH_RESIDUAL) if residual > 10 * tolerance else 0.0
    return Tolerances(max(accuracy, slack), max(min(accuracy, tolerance) / 4, slack / 4))


class _Stopwatch:
    def __init__(self) -> None:
        self.laps: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, phase: str) -> None:
        now = time.perf_counter()
        self.laps[phase], self._last = now - self._last, now


def _sum(block: Array, others: list[Array]) -> Array:
    result = block.copy()
    for other in others:
        result += other
    return result


def _integrals(density: Array, potentials: list[Array]) -> Array:
    return np.array([dot(density, potential) for potential in potentials])


def difference(first: Array, second: Array) -> Array:
    """Of two similar densities: it is small, so single precision holds it."""
    return np.subtract(first, second, out=np.empty(first.shape, np.float32), casting="same_kind")


def _sizes(residual: Array, density: Array) -> Array:
    return np.array(
        [np.abs(residual).sum(dtype=float), np.abs(density[density < 0]).sum(dtype=float)]
    )
