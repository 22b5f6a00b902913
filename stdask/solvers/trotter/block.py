"""The density of one block of the grid, from the potential in and around it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.parallel.halo import Span
from stdask.parallel.spectral import interpolated
from stdask.parallel.threads import in_slabs
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.convolution import select
from stdask.solvers.trotter.diagonals import diagonals
from stdask.solvers.trotter.inner_grid import InnerGrid
from stdask.solvers.trotter.node_groups import node_groups
from stdask.solvers.trotter.nodes import TimeNodes
from stdask.solvers.trotter.sampling import along_axes


class BlockDensity(NamedTuple):
    """The density of one block, its ∂n/∂μ and their totals: what one task returns."""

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
    """The density, its ∂n/∂μ, and the sums over points of the pressure and the error |n − n′|."""
    inner = InnerGrid.fastest(spans, plan, nodes.times)
    potential, spans = inner.padded(potential), inner.spans
    real = np.float64 if plan.double_nodes else np.float32
    weights = nodes.density_weights
    columns = weights, weights * nodes.times, nodes.pressure_weights
    weights = np.column_stack([*columns, weights - nodes.companion_weights])
    density, ldos, pressure, difference = totals = [np.zeros(inner.shape, real) for _ in weights.T]
    solid = (None,) * (3 - len(spans))
    for group in node_groups(plan, nodes.times, spans):
        sums = totals
        if group.diagonal:
            shape = [len(sampling.restrict) for sampling in group.diagonal]
            sums = [np.zeros(shape, real) for _ in totals]
        terms = diagonals(potential, spans, inner.shape, plan, nodes, group, threads)
        for index, diagonal in zip(group.indices, terms, strict=True):
            arrays = (array[solid] for array in (*sums, diagonal))
            in_slabs(threads, _accumulate, *arrays, weights=weights[index].astype(diagonal.dtype))
            if advance:
                advance(1 / len(nodes))
        if group.diagonal:
            axes = zip(group.diagonal, inner.shape, strict=True)
            matrices = [interpolated(sampling.prolong, 0, length) for sampling, length in axes]
            for total, part in zip(totals, sums, strict=True):
                total += along_axes(matrices, part, threads)
    return (
        inner.on_block(density, threads),
        inner.on_block(ldos, threads),
        inner.sum_on_block(pressure),
        inner.sum_on_block(np.abs(difference, out=difference)),
    )


@compiled(fastmath=True)
def _accumulate(
    density: Array, ldos: Array, pressure: Array, difference: Array, diagonal: Array, weights: Array
) -> None:
    """Add one time node's term to the four sums."""
    first, second, third, fourth = weights
    for i in range(diagonal.shape[0]):
        for j in range(diagonal.shape[1]):
            row = np.ascontiguousarray(diagonal[i, j])  # no copy, but it lets the loop vectorise
            for k in range(len(row)):
                density[i, j, k] += (first * row[k]).real
                ldos[i, j, k] += (second * row[k]).real
                pressure[i, j, k] += (third * row[k]).real
                difference[i, j, k] += (fourth * row[k]).real
