"""The one-particle density matrix of a result, and its diagonal in momentum space.

Both are sums over a whole cell's orbitals, or else come from the method's `OneBodyMatrix`.
"""

import math
from collections.abc import Iterator
from itertools import product

import ducc0
import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.fixed_potential import FixedPotential, require_whole
from stdask.job.stored import StoredResult
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.mesh_levels import LEAST_OCCUPATION
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import point_weights
from stdask.solvers.levels import LevelMethod
from stdask.solvers.one_body import OneBodyMatrix
from stdask.system.grid import Grid

_MOST_KPOINTS = 20_000
# Momenta share an eigenproblem if their k-points agree to this many decimals.
_DIGITS = 9


def momentum_density(result: StoredResult, momenta: Array, executor: Executor) -> Array:
    if result.has_orbitals:
        return _summed_momenta(result, momenta, executor)
    return _matrix(result, executor).momentum_density(momenta)


def density_matrix(result: StoredResult, point: Array, executor: Executor) -> Array:
    """The density matrix n₁(r; point) on the grid; if periodic, that of the infinite crystal."""
    grid = result.setup.grid
    place = (point - grid.origin) @ np.linalg.inv(grid.steps)
    if np.abs(grid.onto_box(place) - place).max() > 1:
        raise InputError(f"point: {point.tolist()} lies outside the open box")
    if result.has_orbitals:
        return _summed_column(result, place, executor)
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


def _summed_momenta(result: StoredResult, momenta: Array, executor: Executor) -> Array:
    """Σ f |∫ ψ exp(−ip·r)|²/(2π)^D over the cell, with the orbitals of the k-point that holds p."""
    grid, total = result.setup.grid, np.zeros(len(momenta))
    turns = momenta @ grid.cell.T / (2 * math.pi)
    # n(−p) = n(p), which halves the k-points.
    pairs = zip(_folded(turns, grid).tolist(), _folded(-turns, grid).tolist(), strict=True)
    turns[[kpoint < mirrored for kpoint, mirrored in pairs]] *= -1
    distinct, owners = np.unique(_folded(turns, grid), axis=0, return_inverse=True)
    kpoints = list(map(tuple, distinct.tolist()))
    if len(kpoints) > _MOST_KPOINTS:
        raise InputError(
            f"momenta: they need orbitals at {len(kpoints):,} k-points, which is over the limit of "
            f"{_MOST_KPOINTS:,}; ask for fewer, or for some that differ by reciprocal vectors"
        )
    is_held = (np.abs(turns / grid.shape) < 0.5).all(axis=1)  # The grid has no faster waves.
    for number, occupation, values in _orbitals(result, kpoints, executor):
        if (is_here := is_held & (owners == number)).any():
            angles = 2 * math.pi * turns[is_here] / grid.shape
            waves = ducc0.nufft.u2nu(
                grid=np.asarray(values, complex), coord=angles, forward=True, epsilon=1e-9
            )
            total[is_here] += occupation * np.abs(waves) ** 2
    return total * grid.point_volume**2 / (2 * math.pi) ** grid.dimension


def _summed_column(result: StoredResult, place: Array, executor: Executor) -> Array:
    """Σ f ψ(r) ψ*(r′) over the run's k-points, where r′ is `place`, in steps of the grid."""
    grid, method = result.setup.grid, result.setup.method
    assert isinstance(method, LevelMethod)
    kpoints, weights = zip(*method.kpoints(None).items(), strict=True)
    total, interpolation = np.zeros(grid.shape), point_weights(grid.shape, place)
    for number, occupation, values in _orbitals(result, list(kpoints), executor):
        at_point = np.sum(interpolation * values * _phases(grid, kpoints[number], place))
        total += weights[number] * occupation * (values * np.conj(at_point)).real
    return total


def _folded(turns: Array, grid: Grid) -> Array:
    """Momenta, in units of the reciprocal vectors, folded to k-points from −½ to ½."""
    return np.where(grid.pbc, ((turns + 0.5).round(_DIGITS) % 1 - 0.5).round(_DIGITS), 0) + 0.0


def _phases(grid: Grid, kpoint: KPoint, place: Array) -> Array:
    """The phase exp(ik·(r′ − r)) at each grid point r, where r′ is `place`, in grid steps."""
    axes = zip(kpoint, place, grid.shape, strict=True)
    return np.exp(2j * np.pi * sum(np.ix_(*(k * (x - np.arange(n)) / n for k, x, n in axes))))


def _orbitals(
    result: StoredResult, kpoints: list[KPoint], executor: Executor
) -> Iterator[tuple[int, float, Array]]:
    """Yield each occupied orbital: its k-point's index, its occupation, and its grid values."""
    require_whole(result.setup)
    fixed, method = FixedPotential.of_result(result, executor), result.setup.method
    solver, mesh = fixed.band_solver, fixed.levels(thrifty=True).mesh
    assert mesh and isinstance(method, LevelMethod)
    spins, layout = len(mesh.eigenvalues), Layout.whole(result.setup.grid.shape)
    mus = [fixed.mu] * spins
    if result.setup.settings.system.magnetization is not None:
        weights = np.repeat(mesh.weights, mesh.eigenvalues.shape[2])
        pairs = zip(mesh.eigenvalues, mesh.filled.tolist(), strict=True)
        mus = [method.smearing.chemical_potential(row.ravel(), weights, n) for row, n in pairs]
    count = int((mesh.occupations > LEAST_OCCUPATION).sum(axis=2).max()) + 1
    for (number, kpoint), spin in product(enumerate(kpoints), range(spins)):
        while True:  # Between the run's k-points, more bands may be occupied.
            count = min(count, solver.most_bands)
            task = solver.eigenproblems(fixed.potential, [kpoint], count)[spin]
            [energies] = executor.run(task[1], keep=[vectors := task[0]])
            occupations = 2 / spins * method.smearing.occupation(energies[:count] - mus[spin])
            if occupations[-1] <= LEAST_OCCUPATION or count == solver.most_bands:
                break
            count += 1 + count // 4
        for band in np.flatnonzero(occupations > LEAST_OCCUPATION).tolist():
            [values] = executor.run(solver.orbital(vectors, kpoint, band, layout).gathered())
            yield number, float(occupations[band]), values
