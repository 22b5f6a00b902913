"""The density of one block of the grid, from the potential in and around it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import ducc0
import numba
import numpy as np

from stdask.arrays import Array, Shape
from stdask.parallel.halo import Span
from stdask.parallel.spectral import interpolated
from stdask.parallel.threads import in_slabs
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.convolution import select
from stdask.solvers.trotter.diagonals import diagonals
from stdask.solvers.trotter.nodes import TimeNodes


class BlockDensity(NamedTuple):
    """What one task of a density pass returns."""

    density: Array
    ldos: Array
    """∂n/∂μ, the local density of states."""
    totals: Array
    """The block's share of N, ∂N/∂μ, E1, and ∫|n − n′|, where n′ has the companion weights."""


def block_density(
    potential: Array,
    spans: tuple[Span, ...],
    plan: BlockPlan,
    threads: int = 1,
    advance: Callable[[float], None] | None = None,
) -> BlockDensity:
    """n(r) = Re Σ_j w_j exp(τ_j μ) d(τ_j; r) at the points of `spans`.

    `advance` is called with each further fraction of the work that is done.
    """
    if plan.nodes is None:
        energy = plan.mu - select(potential, spans)
        density, ldos = plan.gas.density(energy), plan.gas.states(energy)
        pressure, deviation = plan.gas.pressure(energy).sum(), 0.0
    else:
        density, ldos, pressure, deviation = _time_integral(
            potential, spans, plan, plan.nodes, threads, advance
        )
    totals = np.array([density.sum(dtype=float), ldos.sum(dtype=float), -pressure, deviation])
    return BlockDensity(density, ldos, totals * plan.grid.point_volume)


def _time_integral(
    potential: Array,
    spans: tuple[Span, ...],
    plan: BlockPlan,
    nodes: TimeNodes,
    threads: int,
    advance: Callable[[float], None] | None,
) -> tuple[Array, Array, float, float]:
    """n and ∂n/∂μ, and the sums over the points of the pressure and of |n − n′|."""
    shape, coarse = tuple(span.stop - span.start for span in spans), _band_shape(spans, plan)
    real = np.float32 if plan.single_precision else np.float64
    density, ldos, difference = sums = tuple(np.zeros(coarse, real) for _ in range(3))
    weights = nodes.density_weights
    weights = np.column_stack([weights, weights * nodes.times, weights - nodes.companion_weights])
    solid, pressure = (None,) * (3 - len(shape)), 0.0
    for index, diagonal in enumerate(diagonals(potential, spans, coarse, plan, nodes, threads)):
        arrays = (array[solid] for array in (*sums, diagonal))
        traces = in_slabs(
            threads, _accumulate, *arrays, weights=weights[index].astype(diagonal.dtype)
        )
        pressure += (nodes.pressure_weights[index] * sum(traces)).real
        if advance:
            advance(1 / len(nodes))
    deviation = np.abs(difference, out=difference).sum(dtype=float)
    ratio = math.prod(shape) / math.prod(coarse)
    for axis, length in enumerate(shape):
        density, ldos = (interpolated(one, axis, length, threads) for one in (density, ldos))
    return density, ldos, pressure * ratio, deviation * ratio


def _band_shape(spans: tuple[Span, ...], plan: BlockPlan) -> Shape:
    """The shape of the spans, with as few points along a whole period as the bandwidth allows."""
    shape = []
    for span, spacing in zip(spans, plan.grid.spacing, strict=True):
        points = span.stop - span.start
        needed = points * spacing * plan.bandwidth / math.pi + 2
        if span.wraps and points == span.length and needed < 0.95 * points:
            points = min(points, ducc0.fft.good_size(math.ceil(needed), True))
        shape.append(points)
    return tuple(shape)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _accumulate(
    density: Array, ldos: Array, difference: Array, diagonal: Array, weights: Array
) -> complex:
    """Add one time node's term to the three sums, and return the trace of its diagonal."""
    trace = 0j
    first, second, third = weights
    for i in range(diagonal.shape[0]):
        for j in range(diagonal.shape[1]):
            for k in range(diagonal.shape[2]):
                value = diagonal[i, j, k]
                density[i, j, k] += (first * value).real
                ldos[i, j, k] += (second * value).real
                difference[i, j, k] += (third * value).real
                trace += value
    return trace
