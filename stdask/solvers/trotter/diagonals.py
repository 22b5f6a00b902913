"""The diagonal of a factorized evolution operator on one block, at one time node after another."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from stdask.arrays import Array, Shape
from stdask.parallel.halo import Span
from stdask.parallel.threads import in_slabs
from stdask.solvers.trotter.airy import airy_widths
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.convolution import Convolution, SampledConvolution, WorkArrays, select
from stdask.solvers.trotter.factorizations import Leg
from stdask.solvers.trotter.node_groups import NodeGroup
from stdask.solvers.trotter.nodes import TimeNodes

Convolve = Callable[[Array, complex], Array]


def diagonals(
    potential: Array,
    spans: tuple[Span, ...],
    shape: Shape,
    plan: BlockPlan,
    nodes: TimeNodes,
    group: NodeGroup,
    threads: int,
) -> Iterator[Array]:
    """exp(τ(μ − top)) (2πτ)^(D/2) ⟨r|U|r⟩ at each time node τ of a group, for the r of `spans`.

    Each array is overwritten by the next. It holds the group's samples, if it has any. Otherwise it
    has `shape` points, which may be fewer than a span's along an axis that the span covers whole.
    """
    star, times = plan.factorization, nodes.times[group.indices]
    step = 2 * nodes.times[0].imag  # the first time lies half a step from the real axis
    energy = np.empty(potential.shape, np.float32 if group.single_precision else np.float64)
    in_slabs(threads, partial(np.subtract, plan.mu - nodes.top), potential, energy)
    legs = list(dict.fromkeys(star.legs))
    sources = [_source(leg, energy, potential, spans, plan, times, step, threads) for leg in legs]
    local = star.local and exponentials(star.local, select(energy, spans), times[0], step, threads)
    scratches = [WorkArrays(np.result_type(energy, 1j).type) for _ in legs]
    del energy, potential

    inner, hub = _convolutions(spans, shape, plan, group, scratches, threads)

    def multiplied(array: Array, factor: Array) -> Array:
        result = scratches[0].writable(array)
        in_slabs(threads, np.multiply, array, factor, result)
        return result

    for time in times:
        factors = [
            convolve(next(source), leg.kinetic * time)
            for leg, source, convolve in zip(legs, sources, inner, strict=True)
        ]
        product = factors[0]
        if len(star.legs) == 2:
            product = multiplied(product, factors[-1])
        diagonal = hub(product, star.hub * time)
        yield multiplied(diagonal, next(local)) if local else diagonal


def _convolutions(
    spans: tuple[Span, ...],
    shape: Shape,
    plan: BlockPlan,
    group: NodeGroup,
    scratches: list[WorkArrays],
    threads: int,
) -> tuple[Sequence[Convolve], Convolve]:
    """The first convolutions, one for each `Leg`, and the last one, the hub, which they feed."""
    grid, (leg_radius, hub_radius), leg_spans = plan.grid, plan.radii, plan.leg_spans(spans)
    hub_spans = tuple(map(Span.within, spans, leg_spans))
    if group.diagonal:
        leg = SampledConvolution(grid, leg_radius, leg_spans, (), group.legs, threads)
        hub = SampledConvolution(grid, hub_radius, hub_spans, group.legs, group.diagonal, threads)
        return [leg] * len(scratches), hub
    periods = tuple(
        n + span.length - (span.stop - span.start) for n, span in zip(shape, spans, strict=True)
    )
    legs = [Convolution(grid, leg_radius, leg_spans, periods, work, threads) for work in scratches]
    return legs, Convolution(grid, hub_radius, hub_spans, periods, scratches[0], threads)


def _source(
    leg: Leg,
    energy: Array,
    potential: Array,
    spans: tuple[Span, ...],
    plan: BlockPlan,
    times: Array,
    step: float,
    threads: int,
) -> Iterator[Array]:
    """What a leg convolves, at each time: exp(τ leg.potential energy − τ³ leg.gradient |∇V|²)."""
    plain = exponentials(leg.potential, energy, times[0], step, threads)
    if plan.airy is None:
        return plain
    widths = airy_widths(potential, plan.grid, [span.wraps for span in spans], leg.gradient)
    return plan.airy.applied_to(
        plain, widths.astype(energy.dtype), plan.largest_airy_width, times, threads
    )


def exponentials(
    share: float, energy: Array, first: complex, step: float, threads: int
) -> Iterator[Array]:
    """exp(τ share energy) at τ = first + ij step, each from the last by one multiplication."""
    value, factor = (np.empty(energy.shape, np.result_type(energy, 1j)) for _ in range(2))
    rate, turn = share * complex(first), share * float(step)
    in_slabs(threads, _first_exponential, energy, value, factor, rate=rate, turn=turn)
    del energy
    while True:
        yield value
        in_slabs(threads, np.multiply, value, factor, value)


def _first_exponential(
    energy: Array, value: Array, step: Array, rate: complex, turn: float
) -> None:
    # The floor is far below rounding, and keeps slow subnormal numbers out of the FFTs.
    floor = 2 * math.log(np.finfo(energy.dtype).eps)
    # Plane by plane, in the cache. Real functions are vectorised where the complex ones are not.
    planes = (array if array.ndim == 3 else [array] for array in (energy, value, step))
    for plane, first, factor in zip(*planes, strict=True):
        phase = rate.imag * plane
        first.real, first.imag = np.cos(phase), np.sin(phase)
        if turn == 2 * rate.imag:
            np.square(first, out=factor)
        else:
            factor.real, factor.imag = np.cos(turn * plane), np.sin(turn * plane)
        first *= np.exp(np.maximum(rate.real * plane, floor))
