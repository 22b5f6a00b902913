"""Dirac's exchange energy of a model in one or two dimensions, beside the local one."""

import math
from dataclasses import replace

import numpy as np

from stdask.job.calculation import Calculation
from stdask.scf.state import Iteration
from stdask.solvers.trotter.density_matrix import DensityMatrix, window_shape
from stdask.solvers.trotter.dirac import REACH, dirac_exchange, sample_points
from stdask.solvers.trotter.fixed_potential import filled_spins
from stdask.solvers.trotter.method import TrotterMethod
from stdask.storage.result import Contents
from stdask.system.balls import gas_density
from stdask.system.pairs import Contact

# Of points × nodes × the points of a window: about half a minute.
_MOST_WORK = 4e8
_FEWEST_NODES = 10
# Of the time nodes. It changes the energy by 1e-4.
_ACCURACY = 1e-2


def exchange_energies(calculation: Calculation, last: Iteration) -> Contents:
    """Nothing, where it has no meaning or would take long."""
    setup = calculation.setup
    grid, method, pair = setup.grid, setup.method, setup.interaction.pair
    if not (isinstance(method, TrotterMethod) and method.integral.factorization.chain):
        return Contents({}, {})
    applies = grid.dimension in REACH and grid.orthogonal and setup.interaction.xc == "exchange"
    if not (applies and pair and last.record.converged):
        return Contents({}, {})
    local = last.record.energy_parts["xc"]
    dirac = local if isinstance(pair, Contact) else _dirac(calculation, last, method)
    found = {} if dirac is None else {"exchange_energies": {"dirac": dirac, "local": local}}
    return Contents({}, found)


def _dirac(calculation: Calculation, last: Iteration, method: TrotterMethod) -> float | None:
    setup, runner = calculation.setup, calculation.executor
    grid, pair, spins = setup.grid, setup.interaction.pair, len(last.potential)
    assert pair
    reach, energy = REACH[grid.dimension] / setup.fermions.wave_number, 0.0
    [density] = runner.run(last.density[0].gathered())
    fastest = (spins * float(np.max(density)) / gas_density(grid.dimension)) ** (1 / grid.dimension)
    points, volume = sample_points(density, grid, max(fastest, setup.fermions.wave_number))
    work = spins * len(points) * math.prod(window_shape(grid, reach))
    if work * _FEWEST_NODES > _MOST_WORK:
        return None
    filled = filled_spins(last.potential, last.record.mu, setup.fermions, method.integral, runner)
    rough = replace(method.integral, accuracy=_ACCURACY)
    for potential, mu in filled:
        matrix = DensityMatrix.of(potential, mu, grid, rough, reach, runner)
        if work * len(matrix.nodes) > _MOST_WORK:
            return None
        [values] = runner.run(potential.gathered())
        energy += volume / spins * dirac_exchange(matrix, values, grid, pair, points)
    return energy
