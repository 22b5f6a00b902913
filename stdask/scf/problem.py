"""What the self-consistent loop solves."""

from dataclasses import dataclass

from stdask.parallel.field import Field
from stdask.scf.filling import Filling
from stdask.scf.terms import Term
from stdask.splitting.method import Method
from stdask.system.grid import Grid


@dataclass(frozen=True, eq=False)
class Problem:
    """Fermions in an external potential, and how they interact."""

    grid: Grid
    external: Field
    terms: tuple[Term, ...]
    method: Method
    filling: Filling
    ion_energy: float = 0.0
