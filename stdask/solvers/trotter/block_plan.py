"""The parameters of one density pass, which every block of the grid shares."""

import math
from dataclasses import dataclass

from stdask.arrays import Array
from stdask.parallel.halo import Span
from stdask.solvers.trotter.airy import STENCIL_REACH, AiryAverage
from stdask.solvers.trotter.factorizations import Factorization
from stdask.solvers.trotter.nodes import MAX_NODES, TimeNodes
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
    double_nodes: int = MAX_NODES
    """How many time nodes, counted from the first, need double precision."""
    bandwidth: float = math.inf
    """The wave number beyond which the convolutions may drop their results."""
    taper_width: float = math.inf
    """A taper at radius R widens a kernel's spectrum by this over R. Infinity means FFTs only."""
    airy: AiryAverage | None = None
    largest_airy_width: float = 0.0
    """The largest energy width of the Airy average on the grid; see `airy_widths`."""
    entropy_weights: Array | None = None
    """The time nodes' weights for TS, if the occupations are those of a temperature."""
    with_stress: bool = False
    """Whether the pass also sums the strain derivative, which only a trace has."""

    @property
    def depths(self) -> list[int]:
        """How many planes of points a chunk reads beyond itself, along each axis."""
        return self.grid.planes_within(self.halo, STENCIL_REACH if self.airy else 0)

    @property
    def radii(self) -> tuple[float, float]:
        """The bohr that the first convolutions (legs) and the last (hub) reach: the halo in all."""
        star, halo = self.factorization, self.halo
        leg, hub = math.sqrt(max(leg.kinetic for leg in star.legs)), math.sqrt(star.hub)
        return (halo * leg / (leg + hub) if leg else 0.0, halo * hub / (leg + hub) if hub else 0.0)

    def leg_spans(self, spans: tuple[Span, ...]) -> tuple[Span, ...]:
        """The points where the first convolutions, or legs, are needed for a density at `spans`."""
        grid, (leg_radius, hub_radius) = self.grid, self.radii
        if not leg_radius:
            return tuple(Span(0, span.length, span.length, span.wraps) for span in spans)
        # Outside an open box the legs level off, so an untruncated hub needs only some of them.
        return tuple(
            span.widened(points // 3 if math.isinf(hub_radius) else int(hub_radius / spacing))
            for span, points, spacing in zip(spans, grid.shape, grid.plane_spacing, strict=True)
        )
