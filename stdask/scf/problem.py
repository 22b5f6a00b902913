"""What the self-consistent loop solves."""

from dataclasses import dataclass

from stdask.parallel.field import Field
from stdask.solvers.trotter.method import TrotterMethod
from stdask.solvers.trotter.solver import Filling
from stdask.system.grid import Grid
from stdask.terms import Term


@dataclass(frozen=True, eq=False)
class Problem:
    """Fermions in an external potential, and how they interact."""

    grid: Grid
    external: Field
    terms: tuple[Term, ...]
    method: TrotterMethod
    filling: Filling
    ion_energy: float = 0.0
