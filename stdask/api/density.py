"""`stdask.density`."""

from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
import xarray
from numpy.typing import ArrayLike

from stdask.arrays import Shape
from stdask.errors import InputError
from stdask.input.arguments import real_array, real_number
from stdask.input.input_file import validate_method
from stdask.parallel.dask_arrays import Recomputing, from_dask, to_dask
from stdask.parallel.executor import Threads
from stdask.solvers.trotter.choice import time_integral
from stdask.solvers.trotter.coefficients import error_coefficient
from stdask.solvers.trotter.fixed_potential import array_field, filled_density, lazy_density
from stdask.solvers.trotter.quadrature import TimeIntegral
from stdask.storage.stores import AXES
from stdask.system.filling import Filling, GivenMu, GivenParticles
from stdask.system.grid import Grid


def density(
    potential: Any,
    cell: ArrayLike,
    *,
    mu: float | None = None,
    particles: float | None = None,
    method: str = "st5",
    boundary: str = "periodic",
    smearing: float | str = 0,
    occupation: str = "gaussian",
    halo: float | str = "auto",
    accuracy: float = 1e-4,
    z: float | None = None,
    coefficients: Sequence[float] | None = None,
) -> xarray.DataArray:
    """The density of independent spin-½ fermions in a potential, in Hartree atomic units.

    Args:
        potential: A NumPy, Dask or xarray array in 1, 2 or 3 dimensions. A Dask array gives a Dask
            array of the same chunks; with `mu`, nothing is computed until that is.
        cell: D lengths, or a D × D matrix of row vectors. Point i lies at i/n of its vector.
        mu: The chemical potential. Give either this or `particles`.
        particles: The particle number. The `mu` that gives it is an attribute of the result.
        method: The factorization: tf, st3p, st5, st5-inf, st7, st7-finite or stv.
        boundary: "periodic", or "open" to continue the potential with its edge values.
        smearing: The width of the Fermi edge, or the temperature; 0 is the ground state.
        occupation: "gaussian" or "fermi-dirac".
        halo: The range of the nonlocal integral: a length, "auto" or inf.
        accuracy: The error ∫|δn|/N that the time integral may leave in the density.
        z: For st5, the member of the five-factor family, from −1/3 to 1/3.
        coefficients: For st7-finite, x1 to x4 of the paper's eq. (25).
    """
    labelled = potential if isinstance(potential, xarray.DataArray) else None
    values = _checked_values(potential if labelled is None else labelled.data)
    grid = _grid(cell, values.shape, boundary)
    filling = _filling(mu, particles)
    settings = validate_method(
        {"method": method, "smearing": smearing, "occupation": occupation, "halo": halo}
        | {"accuracy": accuracy, "z": z, "coefficients": coefficients}
    )
    integral = time_integral(settings, grid.dimension, None)

    if isinstance(values, dask.array.Array) and isinstance(filling, GivenMu):
        data = to_dask(lazy_density(from_dask(values), grid, integral, filling.mu), values)
        facts = {"mu": filling.mu}
    else:
        data, facts = _computed(values, grid, integral, filling)
    if (delta := error_coefficient(settings)) is not None:
        facts["error_coefficient"] = delta
    attributes = {"units": f"bohr^-{grid.dimension}", "method": settings.name, **facts}
    if labelled is None:
        return xarray.DataArray(data, None, AXES[: grid.dimension], "density", attributes)
    return xarray.DataArray(data, labelled.coords, labelled.dims, "density", attributes)


def _computed(
    values: Any, grid: Grid, integral: TimeIntegral, filling: Filling
) -> tuple[Any, dict[str, float]]:
    if isinstance(values, dask.array.Array):
        occupied = filled_density(from_dask(values), grid, integral, filling, Recomputing(values))
        data = to_dask(occupied.density, values)
    else:
        threads = Threads()
        field = array_field(values, grid, integral, threads.cores)
        occupied = filled_density(field, grid, integral, filling, threads)
        [data] = threads.run(occupied.density.gathered())
    return data, {"mu": occupied.mu, "particles": occupied.particles}


def _checked_values(values: Any) -> Any:
    if not isinstance(values, dask.array.Array):
        values = real_array(values, "the potential")
    elif values.dtype.kind not in "iuf":
        raise InputError(f"the potential must hold real numbers, not {values.dtype}")
    elif np.isnan(values.shape).any():
        raise InputError("the potential's chunk sizes are unknown; call compute_chunk_sizes()")
    elif values.size and any(0 in lengths for lengths in values.chunks):
        raise InputError("the potential has empty chunks; rechunk it")
    if not 1 <= values.ndim <= 3 or not values.size:
        raise InputError(f"the potential must have 1, 2 or 3 dimensions, not shape {values.shape}")
    return values.astype(float, copy=False)


def _grid(cell: ArrayLike, shape: Shape, boundary: str) -> Grid:
    dimension, vectors = len(shape), np.atleast_1d(real_array(cell, "cell"))
    if vectors.shape == (dimension,):
        if (vectors <= 0).any():
            raise InputError(f"the cell's lengths must be positive, not {vectors.tolist()}")
        vectors = np.diag(vectors)
    if vectors.shape != (dimension, dimension):
        raise InputError(
            f"cell must be {dimension} lengths or a {dimension} × {dimension} matrix, "
            f"not an array of shape {vectors.shape}"
        )
    if abs(np.linalg.det(vectors)) <= 1e-9 * np.linalg.norm(vectors, axis=1).prod():
        raise InputError("the cell has no volume")
    if str(boundary).lower() not in ("periodic", "open"):
        raise InputError(f'boundary must be "periodic" or "open", not {boundary!r}')
    return Grid(vectors, shape, (boundary.lower() == "periodic",) * dimension, np.zeros(dimension))


def _filling(mu: Any, particles: Any) -> Filling:
    if (mu is None) == (particles is None):
        raise InputError("give exactly one of mu and particles")
    if mu is not None:
        return GivenMu(real_number(mu, "mu"))
    if real_number(particles, "particles") <= 0:
        raise InputError(f"particles must be greater than zero, not {particles}")
    return GivenParticles(float(particles))
