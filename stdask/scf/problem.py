"""The problem that the self-consistent loop solves, and the rule by which it stops."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.scf.state import Record, State
from stdask.solvers.interface import Mixing, Solver
from stdask.system.grid import Grid
from stdask.terms import Term
from stdask.terms.parts import Density

Preconditioner = Callable[[Field, Density], Density]
"""A function of the local density of states and a residual: the step that would cancel it."""

# The Harris–Foulkes energy errs by less than this many hartree per particle, times the residual².
_STIFFNESS = 0.5
# A loop whose first residual is this many times `Convergence.enough` must meet its tolerance.
_FAR_START = 3.0


class LocalBound(NamedTuple):
    """A limit on the residual at every point, in addition to the limit on its mean.

    In a large crystal one moved atom hardly changes the mean, although its force is still wrong.
    """

    typical_density: float
    """The least n by which |δn| is divided, so that the tails in vacuum do not decide."""
    slack: float
    """The factor by which the largest |δn|/n may exceed the tolerance."""

    def peak(self, change: Array, density: Array) -> float:
        """A block's largest |δn|/n divided by `slack`, to be compared with the tolerance."""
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
    enough: float = 0.0
    """A larger residual that ends the loop too, unless it has started far above that."""

    def for_start(self, state: State) -> "Convergence":
        """The rule as a warm start has adjusted it."""
        tolerance = state.tolerance_share * self.tolerance
        return replace(self, tolerance=tolerance, enough=max(self.enough, state.enough))

    def distance(self, particles: float) -> float:
        """The largest `Record.residual` that counts as converged, for so many particles."""
        if self.energy_tolerance is None:
            return self.tolerance
        return (self.energy_tolerance / (_STIFFNESS * particles)) ** 0.5

    def met(self, earlier: Sequence[Record], last: Record) -> bool:
        if last.residual < leeway(self.enough, earlier):
            return True
        if last.residual >= self.distance(last.particles):
            return False
        if self.energy_tolerance is None:
            return True
        return bool(earlier) and abs(last.energy - earlier[-1].energy) < self.energy_tolerance


def leeway(enough: float, records: Sequence[Record]) -> float:
    """The residual `enough`, or zero if the loop with these records has started far above it."""
    return 0.0 if records and records[0].residual > _FAR_START * enough else enough
