"""The parameters of one density pass, which every block of the grid shares."""

import math
from dataclasses import dataclass

from stdask.solvers.trotter.airy import STENCIL_REACH, AiryAverage
from stdask.solvers.trotter.factorizations import Factorization
from stdask.solvers.trotter.nodes import TimeNodes
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid


@dataclass(frozen=True, eq=False)
class BlockPlan:
    """All that a task needs besides its block of the potential, to compute the density there."""

    grid: Grid
    factorization: Factorization
    gas: FermiGas
    mu: float
    halo: float = 0.0
    nodes: TimeNodes | None = None
    """None for the Thomas–Fermi density, which needs no time integral."""
    single_precision: bool = False
    bandwidth: float = math.inf
    """The wave number beyond which the convolutions may drop their results."""
    airy: AiryAverage | None = None
    largest_airy_width: float = 0.0
    """The largest b of `airy_widths` anywhere on the grid."""

    @property
    def depths(self) -> list[int]:
        """How many planes of points a chunk reads beyond itself, along each axis."""
        return self.grid.planes_within(self.halo, STENCIL_REACH if self.airy else 0)
