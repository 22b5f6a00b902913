"""The density of one block of the grid, from the potential in and around it."""

from collections.abc import Callable
from functools import partial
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
from stdask.solvers.trotter.trace import BlockTrace


class BlockDensity(NamedTuple):
    """The density of one block, its ∂n/∂μ and their totals: what one task returns."""

    density: Array
    ldos: Array
    """∂n/∂μ, the local density of states."""
    totals: Array
    """The block's share of N, ∂N/∂μ, E1, ∫|n − n′| and −TS, where n′ has the companion weights.

    If the plan is `with_stress`, the entries of `BlockTrace.kernel_virials` follow.
    """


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
        gas, energy = plan.gas, plan.mu - select(potential, spans)
        density, ldos = gas.density(energy), gas.states(energy)
        heat = gas.heat(energy).sum() if gas.is_thermal else 0.0
        others = [-gas.pressure(energy).sum(), 0.0, -heat]
    else:
        integral = _of_trace if plan.factorization.is_variational else _of_diagonals
        density, ldos, others = integral(potential, spans, plan, plan.nodes, threads, advance)
    totals = np.array([density.sum(dtype=float), ldos.sum(dtype=float), *others])
    return BlockDensity(density, ldos, totals * plan.grid.point_volume)


def _of_diagonals(
    potential: Array,
    spans: tuple[Span, ...],
    plan: BlockPlan,
    nodes: TimeNodes,
    threads: int,
    advance: Callable[[float], None] | None,
) -> tuple[Array, Array, list[float]]:
    """The time integral of a factorization: the density, its ∂n/∂μ, and the further totals."""
    inner = InnerGrid.fastest(spans, plan, nodes.times)
    potential, spans, weights = inner.padded(potential), inner.spans, _weights(plan, nodes)
    real = np.float64 if plan.double_nodes else np.float32
    totals = [np.zeros(inner.shape, real) for _ in weights.T]
    for group in node_groups(plan, nodes.times, spans):
        sums = totals
        if group.diagonal:
            shape = [len(sampling.restrict) for sampling in group.diagonal]
            sums = [np.zeros(shape, real) for _ in totals]
        terms = diagonals(potential, spans, inner.shape, plan, nodes, group, threads)
        for index, diagonal in zip(group.indices, terms, strict=True):
            _add_node(sums, diagonal, weights[index], threads)
            if advance:
                advance(1 / len(nodes))
        if group.diagonal:
            axes = zip(group.diagonal, inner.shape, strict=True)
            matrices = [interpolated(sampling.prolong, 0, length) for sampling, length in axes]
            for total, part in zip(totals, sums, strict=True):
                total += along_axes(matrices, part, threads)
    others = _further_totals(totals, inner.sum_on_block)
    return inner.on_block(totals[0], threads), inner.on_block(totals[1], threads), others


def _of_trace(
    potential: Array,
    spans: tuple[Span, ...],
    plan: BlockPlan,
    nodes: TimeNodes,
    threads: int,
    advance: Callable[[float], None] | None,
) -> tuple[Array, Array, list[float]]:
    """The time integral of `stv`: the density, its ∂n/∂μ, and the further totals."""
    trace, weights = BlockTrace(potential, spans, plan, nodes, threads), _weights(plan, nodes)
    shape = [span.stop - span.start for span in spans]
    sums = [np.zeros(shape, np.float64 if plan.double_nodes else np.float32) for _ in weights.T]
    for diagonal, of_node in zip(trace.diagonals(), weights, strict=True):
        _add_node(sums, diagonal, of_node, threads)
        if advance:
            advance(1 / len(nodes))
    others = _further_totals(sums, partial(np.sum, dtype=float))
    return sums[0], sums[1], [*others, *trace.kernel_virials().ravel()]


def _weights(plan: BlockPlan, nodes: TimeNodes) -> Array:
    """A row for each node: its weights for n, ∂n/∂μ, the pressure, n − n′, and if need be TS."""
    density = nodes.density_weights
    columns = [density, density * nodes.times, nodes.pressure_weights]
    heat = [] if plan.entropy_weights is None else [plan.entropy_weights]
    return np.column_stack([*columns, density - nodes.companion_weights, *heat])


def _further_totals(sums: list[Array], on_block: Callable[[Array], float]) -> list[float]:
    """E1, ∫|n − n′| and −TS per point volume, from the sums that belong to `_weights`."""
    _, _, pressure, difference, *heat = sums
    deviation = on_block(np.abs(difference, out=difference))
    return [-on_block(pressure), deviation, -sum(map(on_block, heat))]


def _add_node(sums: list[Array], diagonal: Array, weights: Array, threads: int) -> None:
    """Add one time node's term to the sums that belong to `_weights`."""
    solid, weights = (None,) * (3 - diagonal.ndim), weights.astype(diagonal.dtype)
    arrays = (array[solid] for array in (*sums[:4], diagonal))
    in_slabs(threads, _accumulate, *arrays, weights=weights[:4])
    for heat, weight in zip(sums[4:], weights[4:], strict=True):
        in_slabs(threads, _add_real_part, heat, diagonal, weight=weight)


def _add_real_part(total: Array, diagonal: Array, weight: complex) -> None:
    total += (weight * diagonal).real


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
