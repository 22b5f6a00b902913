"""The arguments of one block's density, as the self-consistent loop would make them."""

import numpy as np

from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.halo import surround
from stdask.parallel.layout import Layout
from stdask.solvers.trotter.quadrature import Tolerances
from stdask.solvers.trotter.survey import measure_histogram


def final_plan(integral, grid, potential, mu):
    """The plan of the time integral for a loop near its end, at the default tolerance."""
    field = Field.from_array(potential, Layout.whole(grid.shape))
    [histogram] = Threads(1).run(measure_histogram(field, grid, integral))
    return integral.plan(grid, histogram, mu, Tolerances(integral.accuracy, 2.5e-6))


def with_halo(potential, region, plan):
    """The potential in and around a region, and the region's spans in it."""
    window, spans = surround(region, plan.grid, plan.depths)
    axes = zip(window, potential.shape, strict=True)
    return potential[np.ix_(*(np.arange(part.start, part.stop) % n for part, n in axes))], spans
