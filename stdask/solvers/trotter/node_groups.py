"""Groups of consecutive time nodes that share a precision and a way to convolve.

In the time t, G_c carries a wave q over the distance ctq. So a kernel that ends at the radius R
passes no wave number much beyond R/ct, and late nodes, of which a deep well needs hundreds, give
smooth legs and diagonals. Small matrices then take the source straight to a few samples of them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from stdask.arrays import Array
from stdask.parallel.halo import Span
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.sampling import Passband, Sampling, sampling

# A new group costs a few nodes' time. So it needs so many nodes, each at this share of the work.
_FEWEST_NODES, _SAVING = 5, 0.75
# The work of convolving one point by FFT, and of making one matrix, in multiplications.
_FFT_WORK, _MATRIX_WORK = 35, 5e5


@dataclass(frozen=True, eq=False)
class NodeGroup:
    """Consecutive time nodes, convolved by matrices onto samples, or by FFT if there are none."""

    indices: range
    single_precision: bool
    legs: tuple[Sampling, ...] = ()
    diagonal: tuple[Sampling, ...] = ()
    """The samplings of the legs and of the diagonal, by axis."""


def node_groups(plan: BlockPlan, times: Array, spans: tuple[Span, ...]) -> Iterator[NodeGroup]:
    """Cut the time nodes into groups, in order. Each group's nodes are cheaper than the last's."""
    choices = [_fastest(plan, time.imag, spans) for time in times]
    costs = [cost * (2 if i < plan.double_nodes else 1) for i, (cost, _, _) in enumerate(choices)]
    start = 0
    while start < len(times):
        later = range(start + _FEWEST_NODES, len(times) - _FEWEST_NODES + 1)
        stop = next((index for index in later if costs[index] < _SAVING * costs[start]), len(times))
        _, legs, diagonal = choices[start]
        yield NodeGroup(
            range(start, stop),
            start >= plan.double_nodes,
            tuple(map(sampling, legs)),
            tuple(map(sampling, diagonal)),
        )
        start = stop


def work(plan: BlockPlan, times: Array, spans: tuple[Span, ...]) -> float:
    """The multiplications that all time nodes take on these spans."""
    return sum(_fastest(plan, time.imag, spans)[0] for time in times)


def _fastest(
    plan: BlockPlan, time: float, spans: tuple[Span, ...]
) -> tuple[float, Sequence[Passband], Sequence[Passband]]:
    """One time node's work; and if matrices beat FFTs, the passbands of its legs and diagonal."""
    if math.isinf(plan.taper_width):
        return 1, (), ()
    star, (leg_radius, hub_radius) = plan.factorization, plan.radii

    def bands(wanted: tuple[Span, ...], radius: float, kinetic: float) -> list[Passband]:
        passed = radius / (kinetic * time) + plan.taper_width / radius if kinetic else math.inf
        limits = min(passed, plan.bandwidth) * plan.grid.spacing
        return list(map(Passband.of, wanted, limits.tolist()))

    slowest, leg_spans = min(leg.kinetic for leg in star.legs), plan.leg_spans(spans)
    legs = bands(leg_spans, leg_radius, slowest) if leg_radius else []
    # A local factor is not smooth, and needs the hub's result at every point.
    diagonal = bands(spans, hub_radius, 0 if star.local else star.hub)

    matrices = transforms = 0.0
    sampled, whole = ([span.length for span in spans] for _ in range(2))
    for wanted, radius in ((legs, leg_radius), (diagonal, hub_radius)):
        for axis, (band, step) in enumerate(zip(wanted, plan.grid.spacing.tolist(), strict=False)):
            making = band.samples * band.points * whole[axis] + _MATRIX_WORK
            matrices += math.prod(sampled) * band.samples + making
            sampled[axis] = band.samples
            if not spans[axis].wraps:
                whole[axis] = band.points + int(2 * radius / step)
            transforms += _FFT_WORK * math.prod(whole)
            kept = min(plan.bandwidth * step / math.pi, 1) if band.periodic else 1
            whole[axis] = math.ceil(kept * band.points)
    return (matrices, legs, diagonal) if matrices < transforms else (transforms, (), ())
