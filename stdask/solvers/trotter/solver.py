"""Filling a potential to a chemical potential or a particle number, in as few passes as will do."""

import math
from dataclasses import dataclass, replace

from stdask.errors import RunError
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Components, Field
from stdask.solvers.interface import Solution, Solver
from stdask.solvers.trotter.density import Occupied, occupy
from stdask.solvers.trotter.quadrature import TimeIntegral, Tolerances
from stdask.solvers.trotter.state import QuadratureState
from stdask.solvers.trotter.survey import measure_histogram
from stdask.system.fermi_gas import FermiGas
from stdask.system.filling import Filling, GivenMu
from stdask.system.grid import Grid
from stdask.system.histogram import PotentialHistogram

_MAX_PASSES = 40
# Errors this far below the loop's residual do not slow it.
_HARMLESS_SHARE = 0.01
# With fewer nodes, the companion weights are too crude to say anything of the full ones.
_NODES_TO_MEASURE = 10
_ERROR_RATIO_BOUNDS = (0.12, 10.0)


def estimate_mu(filling: Filling, histogram: PotentialHistogram, gas: FermiGas) -> float:
    if isinstance(filling, GivenMu):
        return filling.mu
    return histogram.chemical_potential(gas, filling.particles)


@dataclass(frozen=True, eq=False)
class TrotterSolver(Solver):
    """The density of a potential without orbitals, from the time integral of a factorization."""

    integral: TimeIntegral
    grid: Grid
    filling: Filling
    executor: Runner
    advance: Advance | None = None

    def solve(
        self,
        potential: Components,
        state: QuadratureState | None,
        tolerance: float,
        residual: float,
    ) -> Solution:
        [histogram] = self.executor.run(measure_histogram(potential[0], self.grid, self.integral))
        tolerances = _tolerances(self.integral.accuracy, tolerance, residual)
        occupied, state = self.fill(potential[0], histogram, tolerances, state or QuadratureState())
        return Solution(
            (occupied.density,),
            occupied.ldos,
            occupied.mu,
            occupied.particles,
            occupied.energy,
            state,
            state.settled(self.integral.accuracy),
            {"time_nodes": len(state.nodes or ()), "quadrature_error": state.error},
            occupied.halo_seconds,
        )

    def fill(
        self,
        potential: Field,
        histogram: PotentialHistogram,
        tolerances: Tolerances,
        quadrature: QuadratureState,
    ) -> tuple[Occupied, QuadratureState]:
        if isinstance(self.filling, GivenMu):
            return self._pass(self.filling.mu, potential, histogram, tolerances, quadrature)

        # Newton's method, whose last step needs no pass of its own.
        particles, gas = self.filling.particles, self.integral.gas
        estimate = estimate_mu(self.filling, histogram, gas)
        mu, low, high = estimate + quadrature.mu_offset, -math.inf, math.inf
        for _ in range(_MAX_PASSES):
            occupied, quadrature = self._pass(mu, potential, histogram, tolerances, quadrature)
            missing = particles - occupied.particles
            shift_error = (missing / particles) ** 2
            # Without smearing N(μ) can be flat or fall; the Thomas–Fermi slope is always sound.
            least_slope = (
                float(histogram.volumes @ gas.states(max(mu, estimate) - histogram.values)) / 4
            )
            if occupied.slope < least_slope:
                occupied = replace(occupied, slope=least_slope)
                shift_error = abs(missing) / particles
            if shift_error < max(tolerances.noise, tolerances.accuracy / 100):
                occupied = occupied.shifted_to(particles)
                return occupied, replace(quadrature, mu_offset=occupied.mu - estimate)
            low, high = (mu, high) if missing > 0 else (low, mu)
            mu += missing / occupied.slope
            if not low < mu < high:
                mu = (low + high) / 2
            del occupied
        raise RunError(
            f"no chemical potential gives {particles:g} particles; try smearing or a finer grid"
        )

    def _pass(
        self,
        mu: float,
        potential: Field,
        histogram: PotentialHistogram,
        tolerances: Tolerances,
        last: QuadratureState,
    ) -> tuple[Occupied, QuadratureState]:
        plan = self.integral.plan(
            self.grid, histogram, mu, tolerances, last.nodes, last.error_ratio
        )
        occupied = occupy(potential, plan, self.executor, self.advance)
        nodes, gas, ratio = plan.nodes, plan.gas, last.error_ratio
        if nodes is None:
            return occupied, replace(last, nodes=None, error=0.0)
        energies = self.integral.energies(histogram, mu)
        if len(nodes) >= _NODES_TO_MEASURE and occupied.particles > 0:
            measured = occupied.deviation / occupied.particles
            low, high = _ERROR_RATIO_BOUNDS
            ratio = min(max(measured / (nodes.companion_error(gas, energies) + 1e-30), low), high)
        error = ratio * nodes.model_error(gas, energies)
        return occupied, replace(last, nodes=nodes, error=error, error_ratio=ratio)


def _tolerances(accuracy: float, tolerance: float, residual: float) -> Tolerances:
    """Early iterations make do with fewer time nodes and less precision."""
    slack = _HARMLESS_SHARE * min(residual, 0.3) if residual > 10 * tolerance else 0.0
    return Tolerances(max(accuracy, slack), max(min(accuracy, tolerance) / 4, slack / 4))
