"""The tasks of a pass, each for one box, spin and k-point: its bands, and later their density."""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.orbitals.kpoints import KPoint
from stdask.parallel.executor import Advance
from stdask.parallel.threads import in_blocks
from stdask.solvers.kohn_sham.plane_waves.box import ROUGH_MESH, Box
from stdask.solvers.kohn_sham.plane_waves.eigensolver import Eigensolver, dense_eigenpairs
from stdask.solvers.kohn_sham.plane_waves.restricted import restricted_eigenpairs
from stdask.solvers.kohn_sham.plane_waves.start import atomic_start, plane_wave_start, warm_start
from stdask.solvers.kohn_sham.plane_waves.transform import Transform, resampled
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves

_MOST_SWEEPS = 12
# With fewer, the whole matrix is diagonalised.
_WAVES_PER_BAND = 4
_EMPTY = 1e-9


@dataclass(frozen=True, eq=False)
class Request:
    """Which bands are wanted, and how exactly."""

    kpoint: KPoint
    weights: Array
    """For each band, how much its error counts."""
    target: float
    single_precision: bool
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
    box: Box,
    potential: Array,
    earlier: Array | None,
    request: Request,
    advance: Advance | None = None,
) -> tuple[Array, Bands]:
    waves = box.waves(request.kpoint)
    if not len(waves):
        raise RunError("the cutoff leaves no plane wave at some k-point; raise method.cutoff")
    dtype, weights = waves.dtype(request.single_precision), request.weights[: len(waves)]
    bands, threads = len(weights), request.threads
    exact, rough = box.hamiltonians(potential, waves, dtype)
    if box.centres:
        found = restricted_eigenpairs(box, exact, bands, dtype, threads)
    elif len(waves) < _WAVES_PER_BAND * bands:
        found = dense_eigenpairs(exact, bands, dtype)
    else:
        if earlier is not None:
            start = warm_start(earlier, request.earlier_cell, waves, bands, dtype, threads)
        elif box.atoms:
            start = atomic_start(box, rough, bands, dtype, threads)
        else:
            start = plane_wave_start(box, potential, waves, weights, dtype, threads)
        solver = Eigensolver(exact, rough, weights, request.target, threads, advance)
        found = solver.solve(start, _MOST_SWEEPS)
    shares = _core_weights(box, waves, found.orbitals, threads)
    is_complete = bands == len(waves) or len(found.energies) < bands
    return found.orbitals, Bands(found.energies, shares, found.errors, is_complete)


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


def band_energy(
    box: Box, orbitals: Array, kpoint: KPoint, weights: Array, potential: Array, threads: int
) -> float:
    """Σ weight ⟨ψ|H|ψ⟩/⟨ψ|ψ⟩ in double precision. The orbitals' rounding enters only squared."""
    waves = box.waves(kpoint)
    dtype = waves.dtype(single_precision=False)
    hamiltonian, _ = box.hamiltonians(potential, waves, dtype)

    def part(some: slice) -> float:
        rows = orbitals[some].astype(dtype)
        return weights[some] @ (np.vecdot(rows, hamiltonian(rows)) / np.vecdot(rows, rows)).real

    return float(sum(in_blocks(part, len(orbitals), 32, threads)))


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
