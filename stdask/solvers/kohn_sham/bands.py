"""The tasks of a pass, each for one box, spin and k-point: its bands, and later their density."""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.parallel.threads import in_blocks
from stdask.solvers.kohn_sham.box import ROUGH_MESH, Box
from stdask.solvers.kohn_sham.eigensolver import Eigensolver, orthonormalised
from stdask.solvers.kohn_sham.plane_waves import KPoint, PlaneWaves
from stdask.solvers.kohn_sham.transform import Transform, resampled

# Below this error, the rounding of single precision shows.
SINGLE_PRECISION_LIMIT = 1e-6
_MOST_SWEEPS = 12
# A cold start first solves at this share of the cutoff, if that leaves so many waves per band.
_START_SHARE, _WAVES_PER_BAND = 0.36, 8
_START_TARGET, _START_SWEEPS = 4e-3, 6
_NOISE = 0.05
_EMPTY = 1e-9


@dataclass(frozen=True, eq=False)
class Request:
    """Which bands are wanted, and how exactly."""

    kpoint: KPoint
    weights: Array
    """For each band, how much its error counts."""
    target: float
    threads: int = 1
    earlier_cell: Array | None = None
    """That of the orbitals to start from."""


@dataclass(frozen=True, eq=False)
class Bands:
    """What the driver learns of a task's orbitals."""

    energies: Array
    core_weights: Array
    """w = ∫ p |ψ|², for the core's weight p."""
    errors: Array
    complete: bool
    """Whether the basis has no more states."""


def solve_bands(
    box: Box, potential: Array, earlier: Array | None, request: Request
) -> tuple[Array, Bands]:
    waves = box.waves(request.kpoint)
    if not len(waves):
        raise RunError("the cutoff leaves no plane wave at some k-point; raise method.cutoff")
    dtype, weights = (
        waves.dtype(request.target >= SINGLE_PRECISION_LIMIT),
        request.weights[: len(waves)],
    )
    if earlier is None:
        start = _cold_start(box, potential, waves, weights, dtype, request.threads)
    else:
        start = _warm_start(earlier, waves, request, len(weights), dtype)
    exact, rough = box.hamiltonians(potential, waves, dtype)
    solver = Eigensolver(exact, rough, weights, request.target, request.threads)
    found = solver.solve(start, _MOST_SWEEPS)
    shares = _core_weights(box, waves, found.orbitals, request.threads)
    complete = len(weights) == len(waves)
    return found.orbitals, Bands(found.energies, shares, found.errors, complete)


def band_sum(
    box: Box,
    orbitals: Array,
    kpoint: KPoint,
    weights: Array,
    oversampling: float | None,
    threads: int,
) -> Array:
    """Σ weight |ψ|² on a mesh of the box."""
    transform = Transform.of(box.waves(kpoint), box.mesh(oversampling))
    chosen = np.flatnonzero(weights > _EMPTY * weights.max(initial=0))

    def part(some: slice) -> Array:
        return transform.density(orbitals[chosen[some]], weights[chosen[some]])

    return sum(in_blocks(part, len(chosen), 128, threads), np.zeros(transform.shape))


def core_patch(box: Box, density: Array) -> Array:
    """The core's share of a function on a mesh of the box."""
    fragment, values = box.fragment, resampled(density, box.fragment.shape)
    return values[fragment.patch_in_box(box.grid)] * fragment.core_weights(box.grid)


def _core_weights(box: Box, waves: PlaneWaves, orbitals: Array, threads: int) -> Array:
    """The core's weight is smooth, so the rough mesh serves. A cut box has complex orbitals."""
    shares = np.ones(len(orbitals))
    if box.fragment.is_cut:
        transform = Transform.of(waves, box.mesh(ROUGH_MESH))
        weights = np.repeat(box.core_weights(transform.shape), 2, axis=-1).ravel() / transform.size
        weights = weights.astype(orbitals.real.dtype)

        def measure(block: slice) -> None:
            for some, mesh in transform.on_mesh(orbitals[block]):
                parts = mesh.reshape(len(mesh), -1).view(weights.dtype)
                shares[block][some] = np.square(parts, out=parts) @ weights

        in_blocks(measure, len(orbitals), len(orbitals), threads)
    return np.maximum(shares, 0)


def _cold_start(
    box: Box, potential: Array, waves: PlaneWaves, weights: Array, dtype: np.dtype, threads: int
) -> Array:
    coarse = box.waves(waves.kpoint, _START_SHARE)
    if len(coarse) < _WAVES_PER_BAND * len(weights):
        return orthonormalised(_trial_rows(waves, 0, len(weights), dtype), threads)
    start = orthonormalised(_trial_rows(coarse, 0, len(weights), dtype), threads)
    solver = Eigensolver(
        *box.hamiltonians(potential, coarse, dtype), weights, _START_TARGET, threads
    )
    return waves.adopted(solver.solve(start, _START_SWEEPS).orbitals, coarse)


def _warm_start(
    earlier: Array, waves: PlaneWaves, request: Request, bands: int, dtype: np.dtype
) -> Array:
    rows = earlier[:bands]
    if request.earlier_cell is not None and not np.array_equal(request.earlier_cell, waves.cell):
        rows = waves.adopted(rows, PlaneWaves.of(request.earlier_cell, waves.kpoint, waves.cutoff))
    elif len(rows) == bands and rows.dtype == dtype:
        return rows
    rows = rows.astype(dtype)
    # New rows that lay nearly within the old subspace would spoil the Cholesky factor.
    new = _trial_rows(waves, len(rows), bands, dtype)
    new -= (new.conj() @ rows.T).conj() @ rows
    if len(new):
        new = np.linalg.qr(new.T)[0].T
    return orthonormalised(np.concatenate([rows, new]), request.threads)


def _trial_rows(waves: PlaneWaves, first: int, last: int, dtype: np.dtype) -> Array:
    """Single plane waves, with seeded noise so that no symmetry is missing from them."""
    count, real = last - first, np.finfo(dtype).dtype
    shape = (count, len(waves) * dtype.itemsize // real.itemsize)
    noise = np.random.default_rng(first).random(shape, real) - real.type(0.5)
    typical = waves.kinetic[min(last, len(waves) - 1)] + 1e-3 * waves.cutoff
    rows = noise.view(dtype) / (1 + waves.kinetic / typical).astype(real)
    rows *= _NOISE / np.linalg.norm(rows, axis=1, keepdims=True)
    rows[np.arange(count), np.arange(first, last)] += 1
    return rows
