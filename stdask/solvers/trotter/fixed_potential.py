"""The density of a given potential, with no interaction and no loop."""

import warnings
from dataclasses import replace

from stdask.arrays import Array
from stdask.errors import StdaskWarning
from stdask.parallel.chunking import choose_chunk
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field
from stdask.parallel.halo import merge_wrapping_axes
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.density import Occupied, density_pass
from stdask.solvers.trotter.method import SAFE_ERROR_RATIO, Tolerances, TrotterMethod
from stdask.solvers.trotter.solver import Filling, QuadratureState, TrotterSolver, estimate_mu
from stdask.solvers.trotter.survey import measure_histogram
from stdask.system.grid import Grid
from stdask.system.histogram import PotentialHistogram

# A lazy graph is built before its automatic halo can be known, so it provides for this many points.
_PROVIDED_DEPTH = {1: 1 << 22, 2: 2048, 3: 128}


def array_field(potential: Array, grid: Grid, method: TrotterMethod, cores: int) -> Field:
    if method.halo is None:
        depths = [_PROVIDED_DEPTH[grid.dimension] // 3] * grid.dimension
    else:
        depths = method.depths(grid)
    return Field.from_array(
        potential, Layout.regular(grid.shape, choose_chunk(grid, depths, cores))
    )


def lazy_density(potential: Field, grid: Grid, method: TrotterMethod, mu: float) -> Field:
    """The density at a given `mu`, with every decision that needs data left to the graph."""
    layout = potential.layout
    plan = Lazy(_block_plan, method, grid, measure_histogram(potential, grid, method), mu)
    if method.halo is None:
        depths = [min(length, _PROVIDED_DEPTH[grid.dimension]) for length in grid.shape]
    else:
        depths = method.depths(grid)
        potential = potential.regroup(merge_wrapping_axes(layout, grid, depths))
    return density_pass(potential, grid, plan, depths)[0].regroup(layout)


def filled_density(
    potential: Field, grid: Grid, method: TrotterMethod, filling: Filling, executor: Runner
) -> Occupied:
    [histogram] = executor.run(measure_histogram(potential, grid, method))
    if method.halo is None:
        halo = method.halo_for(histogram, estimate_mu(filling, histogram, method.gas))
        method = replace(method, halo=halo)
    solver = TrotterSolver(method, grid, filling, executor)
    start = QuadratureState(error_ratio=SAFE_ERROR_RATIO)
    occupied, quadrature = solver(potential, histogram, Tolerances(method.accuracy), start)
    _warn_if_inaccurate(quadrature.error, method)
    return occupied


def _block_plan(
    method: TrotterMethod, grid: Grid, histogram: PotentialHistogram, mu: float
) -> BlockPlan:
    plan = method.plan(grid, histogram, mu, Tolerances(method.accuracy))
    if plan.nodes is not None:
        _warn_if_inaccurate(
            plan.nodes.model_error(method.gas, method.energies(histogram, mu)), method
        )
    return plan


def _warn_if_inaccurate(error: float, method: TrotterMethod) -> None:
    if error > 2 * method.accuracy:
        warnings.warn(
            f"the time integral reached an accuracy of {error:.1e}, not {method.accuracy:g}; "
            "some smearing would help",
            StdaskWarning,
            stacklevel=2,
        )
