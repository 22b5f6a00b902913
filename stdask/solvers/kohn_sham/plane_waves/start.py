"""Orthonormal orbitals for the eigensolver to start from."""

import numpy as np

from stdask.arrays import Array
from stdask.solvers.kohn_sham.plane_waves.box import WaveBox
from stdask.solvers.kohn_sham.plane_waves.eigensolver import Eigensolver, orthonormalised, overlaps
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import Hamiltonian, WavePotential
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves
from stdask.solvers.linear_algebra import eigh

# A start from plane waves is first improved at this share of the cutoff, if that leaves this many
# waves for each band. It is improved to this error, or for this many sweeps.
_COARSE_SHARE, _WAVES_PER_BAND = 0.36, 8
_COARSE_TARGET, _COARSE_SWEEPS = 6e-3, 6
_NOISE = 0.05  # the norm of the random part of a starting orbital
# Atoms' orbitals in a dense solid are nearly dependent. This keeps their overlap definite.
_RIDGE = 1e-3


def warm_start(
    earlier: Array, cell: Array | None, waves: PlaneWaves, bands: int, dtype: np.dtype, threads: int
) -> Array:
    """Starting rows from the `earlier` orbitals, which may be fewer, or of another `cell`."""
    rows = earlier[:bands]
    if cell is not None and not np.array_equal(cell, waves.cell):
        rows = waves.adopted(rows, PlaneWaves.of(cell, waves.kpoint, waves.cutoff))
    elif len(rows) == bands and rows.dtype == dtype:
        return rows
    return _completed(rows.astype(dtype), waves, bands, threads)


def atomic_start(
    box: WaveBox, hamiltonian: Hamiltonian, bands: int, dtype: np.dtype, threads: int
) -> Array:
    """Starting rows from combinations of the free atoms' orbitals, which suit hard potentials."""
    waves, atoms = hamiltonian.waves, box.atoms_with_projectors
    assert atoms
    rows = atoms[atoms.presence >= atoms.presence.max() / 3].rows(box.basis.atomic, waves, dtype)
    if 2 * len(rows) > len(waves):
        return _completed(rows[:0], waves, bands, threads)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-20
    rows += _noise(waves, len(rows), bands, dtype)
    # Combinations that nearly vanish get the energy of the cutoff, and are left out.
    ridge = _RIDGE * np.eye(len(rows), dtype=dtype)
    matrix = hamiltonian.matrix(rows, threads) + waves.cutoff * ridge
    rotation = eigh(matrix, overlaps(rows, threads) + ridge)[1]
    return _completed(rotation.T[:bands] @ rows, waves, bands, threads)


def plane_wave_start(
    box: WaveBox,
    potential: WavePotential,
    waves: PlaneWaves,
    weights: Array,
    dtype: np.dtype,
    threads: int,
) -> Array:
    """Starting rows from the lowest plane waves, which suit soft, local potentials."""
    coarse, bands = box.waves(waves.kpoint, _COARSE_SHARE), len(weights)
    if len(coarse) < _WAVES_PER_BAND * bands:
        return _completed(np.empty((0, len(waves)), dtype), waves, bands, threads)
    start = _completed(np.empty((0, len(coarse)), dtype), coarse, bands, threads)
    exact, rough = box.hamiltonians(potential, coarse, dtype)
    solver = Eigensolver(exact, rough, weights, _COARSE_TARGET, threads)
    return waves.adopted(solver.solve(start, _COARSE_SWEEPS).orbitals, coarse)


def _completed(rows: Array, waves: PlaneWaves, bands: int, threads: int) -> Array:
    """The rows, with noisy plane waves added for the missing bands, all made orthonormal."""
    new = _noise(waves, bands - len(rows), bands, rows.dtype)
    new[np.arange(len(new)), np.arange(len(rows), bands)] += 1
    if not len(rows):
        return orthonormalised(new, threads)
    rows = orthonormalised(rows, threads)
    # Project twice, for a new row may lie nearly within the old subspace.
    for _ in range(2 if len(new) else 0):
        new = orthonormalised(new - (new.conj() @ rows.T).conj() @ rows, threads)
    return np.concatenate([rows, new])


def _noise(waves: PlaneWaves, count: int, bands: int, dtype: np.dtype) -> Array:
    """Smooth random rows from a fixed seed, so that no symmetry is missing from a start."""
    real = np.finfo(dtype).dtype
    shape = (count, len(waves) * dtype.itemsize // real.itemsize)
    noise = np.random.default_rng((count, bands)).random(shape, real) - real.type(0.5)
    typical = waves.kinetic[min(bands, len(waves) - 1)] + 1e-3 * waves.cutoff
    rows = noise.view(dtype) / ((1 + waves.kinetic / typical) ** 2).astype(real)
    return rows * (_NOISE / np.linalg.norm(rows, axis=1, keepdims=True))
