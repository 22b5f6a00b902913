"""All that turns a block of the potential into a block of the density."""

import math
from dataclasses import dataclass

from stdask.solvers.trotter.airy import STENCIL_REACH, AiryAverage
from stdask.solvers.trotter.factorizations import Factorization
from stdask.solvers.trotter.nodes import TimeNodes
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid


@dataclass(frozen=True, eq=False)
class BlockPlan:
    grid: Grid
    factorization: Factorization
    gas: FermiGas
    mu: float
    halo: float = 0.0
    nodes: TimeNodes | None = None
    """None where the density is that of Thomas and Fermi."""
    single_precision: bool = False
    bandwidth: float = math.inf
    """The wave number beyond which the convolutions may drop their results."""
    airy: AiryAverage | None = None
    steepest: float = 0.0
    """The largest width of the Airy average anywhere on the grid."""

    @property
    def depths(self) -> list[int]:
        """How many planes of points a chunk reads beyond itself, along each axis."""
        return self.grid.planes_within(self.halo, STENCIL_REACH if self.airy else 0)
