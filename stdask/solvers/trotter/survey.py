"""Measuring the histogram of a chunked potential."""

import numpy as np

from stdask.arrays import Array, Region
from stdask.errors import InputError
from stdask.parallel.field import Field
from stdask.parallel.halo import halo_windows, surround
from stdask.parallel.lazy import Lazy
from stdask.solvers.trotter.airy import STENCIL_REACH, airy_widths
from stdask.solvers.trotter.convolution import select
from stdask.solvers.trotter.factorizations import Leg
from stdask.solvers.trotter.quadrature import TimeIntegral
from stdask.system.grid import Grid
from stdask.system.histogram import PotentialHistogram, bin_potential


def measure_histogram(potential: Field, grid: Grid, integral: TimeIntegral | None = None) -> Lazy:
    """The histogram of a potential; for a gradient method, with the bounds of its Airy average."""
    bounds = potential.map(_bounds).fold(_enclose)
    bins = potential.map(bin_potential, bounds).total()
    airy_bounds: Lazy | tuple[()] = ()
    if integral and (leg := integral.factorization.gradient_leg):
        layout, depths = potential.layout, [STENCIL_REACH] * grid.dimension
        blocks = potential.windows(halo_windows(layout, grid, depths))
        maxima = Field.generate(layout, _airy_bounds, blocks, grid, leg, integral.airy.extent)
        airy_bounds = maxima.fold(np.maximum)
    return Lazy(PotentialHistogram.from_bins, bins, bounds, grid.point_volume, airy_bounds)


def _bounds(block: Array) -> Array:
    bounds = np.array([block.min(), block.max()], dtype=float)
    if not np.isfinite(bounds).all():
        raise InputError("the potential holds NaN or infinite values")
    return bounds


def _enclose(first: Array, second: Array) -> Array:
    return np.array([min(first[0], second[0]), max(first[1], second[1])])


def _airy_bounds(region: Region, block: Array, grid: Grid, leg: Leg, extent: float) -> Array:
    """The largest Airy width b, and the largest extent · b − leg.potential · V, in a block."""
    _, spans = surround(region, grid, [STENCIL_REACH] * grid.dimension)
    widths = select(airy_widths(block, grid, [span.wraps for span in spans], leg.gradient), spans)
    return np.array([widths.max(), (extent * widths - leg.potential * select(block, spans)).max()])
