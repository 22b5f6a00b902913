"""The diagonal of a factorized evolution operator on one block, at one time node after another."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from stdask.arrays import Array, Shape
from stdask.parallel.halo import Span
from stdask.parallel.threads import in_slabs
from stdask.solvers.trotter.airy import airy_widths
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.convolution import Convolution, Scratch, select
from stdask.solvers.trotter.factorizations import Factorization, Leg
from stdask.solvers.trotter.nodes import TimeNodes


def diagonals(
    potential: Array,
    spans: tuple[Span, ...],
    shape: Shape,
    plan: BlockPlan,
    nodes: TimeNodes,
    threads: int,
) -> Iterator[Array]:
    """exp(τ(μ − top)) (2πτ)^(D/2) ⟨r|U|r⟩ at each time node τ, for the points r of `spans`.

    Each array is overwritten by the next. It has `shape` points, which may be fewer than the
    spans' along an axis that they cover whole.
    """
    grid, star = plan.grid, plan.factorization
    energy = np.empty(potential.shape, np.float32 if plan.single_precision else np.float64)
    in_slabs(threads, partial(np.subtract, plan.mu - nodes.top), potential, energy)
    legs = list(dict.fromkeys(star.legs))
    sources = [_source(leg, energy, potential, spans, plan, nodes.times, threads) for leg in legs]
    local = star.local and _exponentials(star.local, select(energy, spans), nodes.times, threads)
    scratches = [Scratch(np.result_type(energy, 1j).type) for _ in legs]
    del energy, potential

    leg_radius, hub_radius = _split_halo(star, plan.halo)
    if leg_radius:
        # Outside an open box the legs level off, so an untruncated hub needs only some of them.
        leg_spans = tuple(
            span.widened(points // 3 if math.isinf(hub_radius) else int(hub_radius / spacing))
            for span, points, spacing in zip(spans, grid.shape, grid.plane_spacing, strict=True)
        )
    else:
        leg_spans = tuple(Span(0, span.length, span.length, span.wraps) for span in spans)
    periods = tuple(
        n + span.length - (span.stop - span.start) for n, span in zip(shape, spans, strict=True)
    )
    inner = [Convolution(grid, leg_radius, leg_spans, periods, one, threads) for one in scratches]
    hub_spans = tuple(
        span.within(leg_span) for span, leg_span in zip(spans, leg_spans, strict=True)
    )
    hub = Convolution(grid, hub_radius, hub_spans, periods, scratches[0], threads)

    def times(array: Array, factor: Array) -> Array:
        result = scratches[0].writable(array)
        in_slabs(threads, np.multiply, array, factor, result)
        return result

    for time in nodes.times:
        factors = [
            convolve(next(source), leg.kinetic * time)
            for leg, source, convolve in zip(legs, sources, inner, strict=True)
        ]
        product = factors[0]
        if len(star.legs) == 2:
            product = times(product, factors[-1])
        diagonal = hub(product, star.hub * time)
        yield times(diagonal, next(local)) if local else diagonal


def _split_halo(star: Factorization, halo: float) -> tuple[float, float]:
    """The radii of the legs' and the hub's kernels, in proportion to their Gaussians' widths."""
    leg, hub = math.sqrt(max(leg.kinetic for leg in star.legs)), math.sqrt(star.hub)
    return (halo * leg / (leg + hub) if leg else 0.0, halo * hub / (leg + hub) if hub else 0.0)


def _source(
    leg: Leg,
    energy: Array,
    potential: Array,
    spans: tuple[Span, ...],
    plan: BlockPlan,
    times: Array,
    threads: int,
) -> Iterator[Array]:
    """What a leg convolves, at each time: exp(τ leg.potential energy − τ³ leg.gradient |∇V|²)."""
    exponentials = _exponentials(leg.potential, energy, times, threads)
    if plan.airy is None:
        return exponentials
    widths = airy_widths(potential, plan.grid, [span.wraps for span in spans], leg.gradient)
    return plan.airy.applied_to(
        exponentials, widths.astype(energy.dtype), plan.largest_airy_width, times, threads
    )


def _exponentials(share: float, energy: Array, times: Array, threads: int) -> Iterator[Array]:
    """exp(τ share energy) at evenly spaced times, each from the last by one multiplication."""
    value, step = (np.empty(energy.shape, np.result_type(energy, 1j)) for _ in range(2))
    in_slabs(threads, _first_exponential, energy, value, step, rate=share * complex(times[0]))
    del energy
    while True:
        yield value
        in_slabs(threads, np.multiply, value, step, value)


def _first_exponential(energy: Array, value: Array, step: Array, rate: complex) -> None:
    # The floor is far below rounding, and keeps slow subnormal numbers out of the FFTs.
    floor = 2 * math.log(np.finfo(energy.dtype).eps)
    # Plane by plane, in the cache. Real functions are vectorised where the complex ones are not.
    planes = (array if array.ndim == 3 else [array] for array in (energy, value, step))
    for plane, first, factor in zip(*planes, strict=True):
        phase = rate.imag * plane
        first.real, first.imag = np.cos(phase), np.sin(phase)
        np.square(first, out=factor)  # the first time lies half a step from the real axis
        first *= np.exp(np.maximum(rate.real * plane, floor))
