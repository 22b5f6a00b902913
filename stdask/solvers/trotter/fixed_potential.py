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
from stdask.parallel.resources import Cores
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.density import Occupied, density_pass
from stdask.solvers.trotter.quadrature import SAFE_ERROR_RATIO, TimeIntegral, Tolerances
from stdask.solvers.trotter.solver import TrotterSolver, estimate_mu
from stdask.solvers.trotter.state import QuadratureState
from stdask.solvers.trotter.survey import measure_histogram
from stdask.system.filling import Filling
from stdask.system.grid import Grid
from stdask.system.histogram import PotentialHistogram

# The planes of halo that a lazy graph reads, by dimension: it is built before its halo is known.
_PROVIDED_DEPTH = {1: 1 << 22, 2: 2048, 3: 128}


def array_field(potential: Array, grid: Grid, integral: TimeIntegral, cores: int) -> Field:
    """The potential, cut into chunks that suit the halo and the cores."""
    if integral.halo is None:
        depths = [_PROVIDED_DEPTH[grid.dimension] // 3] * grid.dimension
    else:
        depths = integral.depths(grid)
    chunk = choose_chunk(grid, depths, Cores(cores))
    return Field.from_array(potential, Layout.regular(grid.shape, chunk))


def lazy_density(potential: Field, grid: Grid, integral: TimeIntegral, mu: float) -> Field:
    """The density at a given `mu`, uncomputed: even its time nodes are chosen when it runs."""
    layout = potential.layout
    plan = Lazy(_block_plan, integral, grid, measure_histogram(potential, grid, integral), mu)
    if integral.halo is None:
        depths = [min(length, _PROVIDED_DEPTH[grid.dimension]) for length in grid.shape]
    else:
        depths = integral.depths(grid)
        layout = merge_wrapping_axes(layout, grid, depths)
    return density_pass(potential, layout, grid, plan, depths)[0].regroup(potential.layout)


def filled_density(
    potential: Field, grid: Grid, integral: TimeIntegral, filling: Filling, executor: Runner
) -> Occupied:
    """The density at a given `mu` or particle number, computed at once."""
    [histogram] = executor.run(measure_histogram(potential, grid, integral))
    if integral.halo is None:
        halo = integral.halo_for(histogram, estimate_mu(filling, histogram, integral.gas))
        integral = replace(integral, halo=halo)
    solver = TrotterSolver(integral, grid, filling, executor)
    start = QuadratureState(error_ratio=SAFE_ERROR_RATIO)
    occupied, state = solver.fill((potential,), histogram, Tolerances(integral.accuracy), start)
    _warn_if_inaccurate(state.error, integral)
    return occupied


def _block_plan(
    integral: TimeIntegral, grid: Grid, histogram: PotentialHistogram, mu: float
) -> BlockPlan:
    plan = integral.plan(grid, histogram, mu, Tolerances(integral.accuracy))
    if plan.nodes is not None:
        _warn_if_inaccurate(plan.nodes.model_error(integral.energies(histogram, mu)), integral)
    return plan


def _warn_if_inaccurate(error: float, integral: TimeIntegral) -> None:
    if error > 2 * integral.accuracy:
        warnings.warn(integral.accuracy_warning(error), StdaskWarning, stacklevel=2)
