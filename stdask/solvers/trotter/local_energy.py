"""E1 of eq. (2c) point by point, in one region of the grid."""

from dataclasses import replace

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field
from stdask.parallel.halo import Span, surround
from stdask.parallel.lazy import Lazy
from stdask.parallel.tiles import Windows
from stdask.solvers.trotter.block import block_density
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.convolution import select
from stdask.solvers.trotter.quadrature import TimeIntegral, Tolerances
from stdask.solvers.trotter.survey import measure_histogram
from stdask.system.grid import Grid


def grand_potential_density(
    potential: Field, grid: Grid, integral: TimeIntegral, mu: float, region: Region, runner: Runner
) -> Lazy:
    """2⟨r|(H − μ) η(μ − H)|r⟩ in a region, which may wrap. Only it and its halo are read."""
    window, spans = surround(region, grid, integral.depths(grid))
    spans = tuple(Span(0, span.length, span.length, True) if span.wraps else span for span in spans)
    shape = tuple(span.length for span in spans)
    values = potential.windows(Windows.single(window))
    pbc = (all(span.wraps for span in spans),) * len(shape)
    local = Grid(grid.steps * np.array(shape)[:, None], shape, pbc, grid.origin)
    [histogram] = runner.run(measure_histogram(values, local, integral), keep=[values])
    plan = integral.plan(grid, histogram, mu, Tolerances(integral.accuracy))
    return Lazy(_in_region, values.blocks[0], spans, plan, region)


def _in_region(potential: Array, spans: tuple[Span, ...], plan: BlockPlan, region: Region) -> Array:
    if plan.nodes is None:
        pressure = plan.gas.pressure(plan.mu - select(potential, spans))
    else:
        nodes = replace(plan.nodes, density_weights=plan.nodes.pressure_weights)
        pressure = block_density(potential, spans, replace(plan, nodes=nodes)).density
    for axis, (part, span) in enumerate(zip(region, spans, strict=True)):
        if span.wraps:
            pressure = pressure.take(np.arange(part.start, part.stop), axis, mode="wrap")
    return -pressure
