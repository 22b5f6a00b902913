"""The one-particle density matrix of a result, and its diagonal in momentum space."""

import numpy as np

from stdask.analysis import orbital_sums
from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Executor
from stdask.solvers.one_body import OneBodyMatrix


def momentum_density(result: StoredResult, momenta: Array, executor: Executor) -> Array:
    if result.has_orbitals:
        return orbital_sums.momentum_density(result, momenta, executor)
    return _matrix(result, executor).momentum_density(momenta)


def density_matrix(result: StoredResult, point: Array, executor: Executor) -> Array:
    """n₁(r; point) on the grid. A periodic cell has the infinite crystal's, not a periodic one."""
    grid = result.setup.grid
    place = (point - grid.origin) @ np.linalg.inv(grid.steps)
    if np.abs(grid.onto_box(place) - place).max() > 1:
        raise InputError(f"point: {point.tolist()} lies outside the open box")
    if result.has_orbitals:
        return orbital_sums.density_matrix(result, place, executor)
    return _matrix(result, executor).column(place)


def _matrix(result: StoredResult, executor: Executor) -> OneBodyMatrix:
    method, mu = result.setup.method, result.facts["mu"]
    matrix = method.one_body(result.fermions, result.potential, mu, executor)
    if isinstance(matrix, str):
        raise InputError(
            f'the method "{result.method_settings.name}" has no density matrix and no momentum '
            f'density, for {matrix}; take "st5" or "kohn-sham"'
        )
    return matrix
