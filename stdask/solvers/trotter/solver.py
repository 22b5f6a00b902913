"""Filling a potential to a chemical potential or a particle number, in as few passes as will do."""

import math
from dataclasses import dataclass, replace

from stdask.errors import RunError
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field
from stdask.solvers.trotter.density import Occupied, occupy
from stdask.solvers.trotter.method import Tolerances, TrotterMethod
from stdask.solvers.trotter.nodes import MAX_NODES, TimeNodes
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid
from stdask.system.histogram import PotentialHistogram

_MAX_PASSES = 40
# With fewer nodes, the companion weights are too crude to say anything of the full ones.
_NODES_TO_MEASURE = 10
_ERROR_RATIO_BOUNDS = (0.12, 10.0)


@dataclass(frozen=True)
class GivenMu:
    mu: float


@dataclass(frozen=True)
class GivenParticles:
    particles: float


Filling = GivenMu | GivenParticles


@dataclass(frozen=True, eq=False)
class QuadratureState:
    """What one pass has learnt for the next, in a similar potential."""

    nodes: TimeNodes | None = None
    error: float = 0.0
    """The estimated distance to the density of the exact time integral."""
    error_ratio: float = 0.5
    """That error over the nodes' model error. It starts at what is usual among ions."""
    mu_offset: float = 0.0
    """By how much `mu` exceeded its Thomas–Fermi estimate."""

    def settled(self, accuracy: float) -> bool:
        """Whether more nodes are not needed, or not to be had."""
        return self.error <= accuracy or len(self.nodes or ()) >= MAX_NODES


def estimate_mu(filling: Filling, histogram: PotentialHistogram, gas: FermiGas) -> float:
    if isinstance(filling, GivenMu):
        return filling.mu
    return histogram.chemical_potential(gas, filling.particles)


@dataclass(frozen=True, eq=False)
class TrotterSolver:
    method: TrotterMethod
    grid: Grid
    filling: Filling
    executor: Runner
    advance: Advance | None = None

    def __call__(
        self,
        potential: Field,
        histogram: PotentialHistogram,
        tolerances: Tolerances,
        quadrature: QuadratureState,
    ) -> tuple[Occupied, QuadratureState]:
        if isinstance(self.filling, GivenMu):
            return self._pass(self.filling.mu, potential, histogram, tolerances, quadrature)

        # Newton's method, whose last step needs no pass of its own.
        particles, gas = self.filling.particles, self.method.gas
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
        plan = self.method.plan(self.grid, histogram, mu, tolerances, last.nodes, last.error_ratio)
        occupied = occupy(potential, plan, self.executor, self.advance)
        nodes, gas, ratio = plan.nodes, plan.gas, last.error_ratio
        if nodes is None:
            return occupied, replace(last, nodes=None, error=0.0)
        energies = self.method.energies(histogram, mu)
        if len(nodes) >= _NODES_TO_MEASURE and occupied.particles > 0:
            measured = occupied.deviation / occupied.particles
            low, high = _ERROR_RATIO_BOUNDS
            ratio = min(max(measured / (nodes.companion_error(gas, energies) + 1e-30), low), high)
        error = ratio * nodes.model_error(gas, energies)
        return occupied, replace(last, nodes=nodes, error=error, error_ratio=ratio)
