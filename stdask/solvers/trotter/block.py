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
from stdask.solvers.trotter.sampling import along_axes
from stdask.solvers.trotter.stages import stages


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
    real = np.float64 if plan.double_nodes else np.float32
    density, ldos, difference = totals = tuple(np.zeros(coarse, real) for _ in range(3))
    weights = nodes.density_weights
    weights = np.column_stack([weights, weights * nodes.times, weights - nodes.companion_weights])
    solid, pressure = (None,) * (3 - len(shape)), 0.0
    ratio = math.prod(shape) / math.prod(coarse)
    for stage in stages(plan, nodes.times, spans):
        sums, points_per_value = totals, ratio
        if stage.diagonal:
            samples = [len(one.restrict) for one in stage.diagonal]
            sums, points_per_value = tuple(np.zeros(samples, real) for _ in totals), 1
        terms = diagonals(potential, spans, coarse, plan, nodes, stage, threads)
        for index, diagonal in zip(stage.indices, terms, strict=True):
            arrays = (array[solid] for array in (*sums, diagonal))
            traces = in_slabs(
                threads, _accumulate, *arrays, weights=weights[index].astype(diagonal.dtype)
            )
            pressure += (nodes.pressure_weights[index] * sum(traces)).real * points_per_value
            if advance:
                advance(1 / len(nodes))
        if stage.diagonal:
            axes = zip(stage.diagonal, coarse, strict=True)
            matrices = [interpolated(one.prolong, 0, length) for one, length in axes]
            for total, part in zip(totals, sums, strict=True):
                total += along_axes(matrices, part, threads)
    deviation = np.abs(difference, out=difference).sum(dtype=float)
    for axis, length in enumerate(shape):
        density, ldos = (interpolated(one, axis, length, threads) for one in (density, ldos))
    return density, ldos, pressure, deviation * ratio


def _band_shape(spans: tuple[Span, ...], plan: BlockPlan) -> Shape:
    """The shape of the spans, with as few points along a whole period as the bandwidth allows."""
    shape = []
    for span, spacing in zip(spans, plan.grid.spacing, strict=True):
        points = span.stop - span.start
        needed = points * spacing * plan.bandwidth / math.pi + 2
        if span.wraps and points == span.length and needed < 0.95 * points:
            points = min(points, ducc0.fft.good_size(math.ceil(needed)))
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
