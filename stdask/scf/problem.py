"""What the self-consistent loop solves, and when it has done so."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.scf.state import Record
from stdask.solvers.interface import Mixing, Solver
from stdask.system.grid import Grid
from stdask.terms import Term
from stdask.terms.parts import Density

Preconditioner = Callable[[Field, Density], Density]
"""From the local density of states and a residual to the step that would cancel the residual."""

# The Harris–Foulkes energy errs by less than this many hartree per particle, times the residual².
_STIFFNESS = 0.5


class LocalBound(NamedTuple):
    """A limit on the residual at every point, beside that on its mean.

    One moved atom adds as little to the mean as the crystal is large, though its force is wrong.
    """

    typical_density: float
    """A thinner density counts as this one, so that the tails in vacuum do not decide."""
    slack: float
    """The largest |δn|/n may be so many times the tolerance."""

    def peak(self, change: Array, density: Array) -> float:
        """What a block counts for, against the tolerance."""
        scale = np.maximum(density, self.typical_density, dtype=np.float32)
        return float(np.divide(change, scale, out=scale).max()) / self.slack


@dataclass(frozen=True, eq=False)
class Problem:
    """The fixed point n = solver(Σ δterm/δn), with the means to reach it."""

    grid: Grid
    terms: tuple[Term, ...]
    solver: Solver
    precondition: Preconditioner
    mixing: Mixing
    bound: LocalBound | None = None
    may_refine: bool = False
    """Whether the solver can afford double precision, if single keeps the loop from converging."""


@dataclass(frozen=True)
class Convergence:
    """The stopping rule: on the residual n_out − n_in, or else on the total energy."""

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
