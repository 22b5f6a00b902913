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
from stdask.scf.density import Occupied, density_pass
from stdask.scf.filling import Filler, Filling, Tuning, estimate_mu
from stdask.scf.survey import measure_levels
from stdask.splitting.levels import Levels
from stdask.splitting.method import SAFE_ERROR_RATIO, Effort, Method
from stdask.splitting.recipe import Recipe
from stdask.system.grid import Grid

# A lazy graph is built before its automatic halo can be known, so it provides for this many points.
_PROVIDED_DEPTH = {1: 1 << 22, 2: 2048, 3: 128}


def array_field(potential: Array, grid: Grid, method: Method, cores: int) -> Field:
    if method.halo is None:
        depths = [_PROVIDED_DEPTH[grid.dimension] // 3] * grid.dimension
    else:
        depths = method.depths(grid)
    return Field.from_array(
        potential, Layout.regular(grid.shape, choose_chunk(grid, depths, cores))
    )


def lazy_density(potential: Field, grid: Grid, method: Method, mu: float) -> Field:
    """The density at a given `mu`, with every decision that needs data left to the graph."""
    layout = potential.layout
    recipe = Lazy(_recipe, method, grid, measure_levels(potential, grid, method), mu)
    if method.halo is None:
        depths = [min(length, _PROVIDED_DEPTH[grid.dimension]) for length in grid.shape]
    else:
        depths = method.depths(grid)
        potential = potential.regroup(merge_wrapping_axes(layout, grid, depths))
    return density_pass(potential, grid, recipe, depths)[0].regroup(layout)


def filled_density(
    potential: Field, grid: Grid, method: Method, filling: Filling, executor: Runner
) -> Occupied:
    [levels] = executor.run(measure_levels(potential, grid, method))
    if method.halo is None:
        halo = method.halo_for(levels, estimate_mu(filling, levels, method.gas))
        method = replace(method, halo=halo)
    filler = Filler(method, grid, filling, executor)
    start = Tuning(error_ratio=SAFE_ERROR_RATIO)
    occupied, tuning = filler(potential, levels, Effort(method.accuracy), start)
    _warn_if_inaccurate(tuning.error, method)
    return occupied


def _recipe(method: Method, grid: Grid, levels: Levels, mu: float) -> Recipe:
    recipe = method.recipe(grid, levels, mu, Effort(method.accuracy))
    if recipe.nodes is not None:
        _warn_if_inaccurate(
            recipe.nodes.model_error(method.gas, method.energies(levels, mu)), method
        )
    return recipe


def _warn_if_inaccurate(error: float, method: Method) -> None:
    if error > 2 * method.accuracy:
        warnings.warn(
            f"the time integral reached an accuracy of {error:.1e}, not {method.accuracy:g}; "
            "some smearing would help",
            StdaskWarning,
            stacklevel=2,
        )
