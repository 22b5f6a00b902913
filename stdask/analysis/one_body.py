"""The one-particle density matrix of a result, and its diagonal in momentum space."""

import math

import numpy as np

from stdask.analysis import orbital_sums
from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Executor
from stdask.parallel.field import Field
from stdask.solvers.trotter import momentum
from stdask.solvers.trotter.density_matrix import DensityMatrix, continued
from stdask.solvers.trotter.fixed_potential import filled_spins
from stdask.solvers.trotter.method import TrotterMethod
from stdask.solvers.trotter.propagator import require_chain
from stdask.solvers.trotter.quadrature import TimeIntegral, automatic_halo


def momentum_density(result: StoredResult, momenta: Array, executor: Executor) -> Array:
    if result.has_orbitals:
        return orbital_sums.momentum_density(result, momenta, executor)
    integral, grid = _time_integral(result, "momentum density"), result.setup.grid
    total = np.zeros(len(momenta))
    for potential, mu in _spins(result, integral, executor):
        [values] = executor.run(potential.gathered())
        total += momentum.momentum_density(values, mu, grid, integral, momenta)
    return total / len(result.potential)


def density_matrix(result: StoredResult, point: Array, executor: Executor) -> Array:
    """n₁(r; point). In a periodic cell it is the infinite crystal's, and so does not repeat."""
    grid = result.setup.grid
    place = (point - grid.origin) @ np.linalg.inv(grid.steps)
    if np.abs(grid.onto_box(place) - place).max() > 1:
        raise InputError(f"point: {point.tolist()} lies outside the open box")
    if result.has_orbitals:
        return orbital_sums.density_matrix(result, place, executor)
    integral, total = _time_integral(result, "density matrix"), np.zeros(grid.shape)
    middle, reach = np.rint(place).astype(int), _reach(result, integral, place)
    for potential, mu in _spins(result, integral, executor):
        matrix = DensityMatrix.of(potential, mu, grid, integral, reach, executor)
        indices, [values] = matrix.indices(middle), executor.run(potential.gathered())
        [column] = matrix(continued(values, indices, grid)[None], place - middle)
        inside = [(one >= 0) & (one < n) for one, n in zip(indices, grid.shape, strict=True)]
        total[np.ix_(*map(np.compress, inside, indices))] += column[np.ix_(*inside)]
    return total / len(result.potential)


def _time_integral(result: StoredResult, wanted: str) -> TimeIntegral:
    if not isinstance(method := result.setup.method, TrotterMethod):
        raise InputError(
            f'the method "{result.method_settings.name}" has no {wanted}, for it knows only the '
            'density; take "st5" or "kohn-sham"'
        )
    require_chain(method.integral.factorization, wanted)
    return method.integral


def _spins(
    result: StoredResult, integral: TimeIntegral, executor: Executor
) -> list[tuple[Field, float]]:
    return filled_spins(result.potential, result.facts["mu"], result.fermions, integral, executor)


def _reach(result: StoredResult, integral: TimeIntegral, place: Array) -> float:
    """A model's halo at least, for the window's images would show in a shorter one."""
    grid, halo = result.setup.grid, integral.halo or 0.0
    usual = automatic_halo(grid.dimension, result.fermions.wave_number, among_ions=False)
    if math.isinf(halo):
        farthest = np.maximum(place, grid.shape - place) * grid.plane_spacing
        halo = farthest.max() + usual / 2
    return max(halo, usual)
