"""What the self-consistent loop solves, and when it has done so."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stdask.parallel.field import Components, Field
from stdask.scf.state import Record
from stdask.solvers.interface import Solver
from stdask.system.grid import Grid
from stdask.terms import Term

Preconditioner = Callable[[Components, Field], Components]
"""From a residual and the local density of states to the step that would cancel the residual."""

# The Harris–Foulkes energy errs by less than this many hartree per particle, times the residual².
_STIFFNESS = 0.5
_SHORTEST_STEP = 0.4


@dataclass(frozen=True, eq=False)
class Problem:
    """The fixed point n = solver(Σ δterm/δn), with the means to reach it."""

    grid: Grid
    terms: tuple[Term, ...]
    solver: Solver
    precondition: Preconditioner
    restart_when_stalled: bool = False
    trusted_residual: float = math.inf

    def step(self, residual: Components, ldos: Field, distance: float) -> Components:
        """Against a residual, in an iteration whose own has this `distance`."""
        step = self.precondition(residual, ldos)
        if distance <= self.trusted_residual:
            return step
        share = np.float32(max(self.trusted_residual / distance, _SHORTEST_STEP))
        return tuple(one.map(np.multiply, share) for one in step)


@dataclass(frozen=True)
class Convergence:
    """The stopping rule: on the distance ∫|n_out − n_in|/N, or else on the total energy."""

    tolerance: float
    energy_tolerance: float | None = None

    def distance(self, particles: float) -> float:
        """The largest residual that counts as converged."""
        if self.energy_tolerance is None:
            return self.tolerance
        return (self.energy_tolerance / (_STIFFNESS * particles)) ** 0.5

    def met(self, earlier: Sequence[Record], last: Record) -> bool:
        if last.residual >= self.distance(last.particles):
            return False
        if self.energy_tolerance is None:
            return True
        return bool(earlier) and abs(last.energy - earlier[-1].energy) < self.energy_tolerance
