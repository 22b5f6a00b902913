"""Filling a potential to a chemical potential or a particle number, in as few passes as will do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdask.errors import RunError
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.lazy import Lazy, total
from stdask.solvers.interface import Solution, Solver
from stdask.solvers.trotter.density import Occupied, occupy
from stdask.solvers.trotter.quadrature import TimeIntegral, Tolerances
from stdask.solvers.trotter.state import QuadratureState
from stdask.solvers.trotter.survey import measure_histogram
from stdask.system.fermi_gas import FermiGas
from stdask.system.filling import Filling, GivenMu, GivenParticles
from stdask.system.grid import Grid
from stdask.system.histogram import PotentialHistogram
from stdask.terms.parts import Density, Potential
from stdask.terms.spin import BySpin

_MAX_PASSES = 40
# Errors below this share of the self-consistent loop's residual do not slow the loop.
_HARMLESS_SHARE = 0.01
# With fewer nodes, the companion weights are too crude to measure the full weights' error.
_NODES_TO_MEASURE = 10
_ERROR_RATIO_BOUNDS = (0.12, 10.0)  # a measured `error_ratio` is clipped to these
# Larger grids get no `rounding_correction`, which only tiny finite differences would show.
_MOST_CORRECTED_POINTS = 100_000
EMPTY_SHARE = 1e-9
"""A spin with less than this share of the particles counts as empty."""


def estimate_mu(filling: Filling, histogram: PotentialHistogram, gas: FermiGas) -> float:
    if isinstance(filling, GivenMu):
        return filling.mu
    return histogram.chemical_potential(gas, filling.particles)


@dataclass(eq=False)
class TrotterSolver(Solver):
    """The density of a potential without orbitals, from the time integral of a factorization.

    Two spins feel V ± B, and each holds half of a spinless density: n_σ = n[V ± B]/2.
    """

    integral: TimeIntegral
    grid: Grid
    filling: Filling
    executor: Runner
    advance: Advance | None = None
    expects_forces: bool = False

    def solve(
        self,
        potential: Potential,
        state: QuadratureState | None,
        tolerance: float,
        residual: float,
    ) -> Solution:
        spins, state = potential.by_spin(), replace(state or QuadratureState(), traces=())
        surveys = (measure_histogram(spin, self.grid, self.integral) for spin in spins)
        histograms = self.executor.run(*surveys, keep=spins if len(spins) == 2 else ())
        tolerances = _tolerances(self.integral.accuracy, tolerance, residual)
        figures: dict[str, float] = {}
        if isinstance(self.filling, GivenMu) or self.filling.magnetization is None:
            histogram = PotentialHistogram.of_spins(histograms)
            occupied, state = self.fill(spins, histogram, tolerances, state)
        else:
            up, down, state = self._fill_apart(spins, histograms, tolerances, state)
            occupied, figures = Occupied.of_spins(up, down), {"mu_up": up.mu, "mu_down": down.mu}
        if self.integral.gas.is_thermal:
            figures["entropy_term"] = occupied.entropy_term
        states = [state, state.down or state]
        return Solution(
            Density.of(occupied.density, occupied.spin_density),
            occupied.ldos,
            occupied.mu,
            occupied.particles,
            occupied.energy,
            replace(state, traces=occupied.traces),
            all(spin.settled(self.integral.accuracy) for spin in states),
            {
                "time_nodes": max(len(spin.nodes or ()) for spin in states),
                "quadrature_error": max(spin.error for spin in states),
                **figures,
            },
            occupied.halo_seconds,
        )

    def rounding_correction(self, potential: Potential, state: QuadratureState) -> float:
        if self.grid.size > _MOST_CORRECTED_POINTS:
            return 0.0
        traces = [trace for trace in state.traces if trace]
        return sum(trace.rounding_correction(self.executor) / len(state.traces) for trace in traces)

    def forces(self, state: QuadratureState) -> tuple[Sequence[Lazy], Lazy]:
        """No forces, since only the potential knows of the atoms; and the kinetic stress."""
        if not state.traces:
            return super().forces(state)
        virials = [trace.virial(self.executor) for trace in state.traces if trace]
        return [], Lazy(np.divide, total(virials), len(state.traces) * self.grid.volume)

    def fill(
        self,
        potential: BySpin,
        histogram: PotentialHistogram,
        tolerances: Tolerances,
        quadrature: QuadratureState,
    ) -> tuple[Occupied, QuadratureState]:
        """Fill one potential, or those of both spins, up to a single chemical potential."""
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
            states = gas.states(max(mu, estimate) - histogram.values)
            least_slope = float(histogram.volumes @ states) / 4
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

    def _fill_apart(
        self,
        spins: BySpin,
        histograms: Sequence[PotentialHistogram],
        tolerances: Tolerances,
        last: QuadratureState,
    ) -> tuple[Occupied, Occupied, QuadratureState]:
        """Fill each spin to its own chemical potential, as a spinless gas of N ± M particles."""
        filling, filled, states = self.filling, {}, [last, last.down or last]
        assert isinstance(filling, GivenParticles) and filling.magnetization is not None
        for spin, sign in enumerate((1, -1)):
            particles = filling.particles + sign * filling.magnetization
            if particles > EMPTY_SHARE * filling.particles:
                solver = replace(self, filling=GivenParticles(particles))
                filled[spin], states[spin] = solver.fill(
                    (spins[spin],), histograms[spin], tolerances, replace(states[spin], down=None)
                )
        up, down = (filled.get(spin) or filled[1 - spin].emptied() for spin in (0, 1))
        return up, down, replace(states[0], down=states[1])

    def _pass(
        self,
        mu: float,
        potential: BySpin,
        histogram: PotentialHistogram,
        tolerances: Tolerances,
        last: QuadratureState,
    ) -> tuple[Occupied, QuadratureState]:
        ratio = self.integral.steady_error_ratio or last.error_ratio
        plan = self.integral.plan(self.grid, histogram, mu, tolerances, last.nodes, ratio)
        plan = replace(plan, with_stress=self.expects_forces and any(self.grid.pbc))
        spins = [occupy(spin, plan, self.executor, self.advance) for spin in potential]
        occupied = Occupied.of_spins(*spins) if len(spins) == 2 else spins[0]
        if (nodes := plan.nodes) is None:
            return occupied, replace(last, nodes=None, error=0.0)
        energies = self.integral.energies(histogram, mu)
        may_measure = len(nodes) >= _NODES_TO_MEASURE and not self.integral.steady_error_ratio
        if may_measure and occupied.particles > 0:
            measured = occupied.deviation / occupied.particles
            low, high = _ERROR_RATIO_BOUNDS
            ratio = min(max(measured / (nodes.companion_error(energies) + 1e-30), low), high)
        error = ratio * nodes.model_error(energies)
        return occupied, replace(last, nodes=nodes, error=error, error_ratio=ratio)


def _tolerances(accuracy: float, tolerance: float, residual: float) -> Tolerances:
    """The errors allowed in a pass. They are looser while the loop's residual is large."""
    slack = _HARMLESS_SHARE * min(residual, 0.3) if residual > 10 * tolerance else 0.0
    return Tolerances(max(accuracy, slack), max(min(accuracy, tolerance) / 4, slack / 4))
