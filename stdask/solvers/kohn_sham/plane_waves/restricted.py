"""A box's bands within the span of atomic orbitals, which are expanded in its plane waves.

So a check can solve one box in both bases, and nothing but the basis differs.
"""

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.kpoints import KPoint
from stdask.solvers.kohn_sham.plane_waves.box import WaveBox
from stdask.solvers.kohn_sham.plane_waves.eigensolver import Eigenpairs, overlaps
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import Hamiltonian, WavePotential
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves

# Eigenvalues of the overlap below this share of the largest are lost in single precision.
_DEPENDENT = 2e-6


def restricted_eigenpairs(
    box: WaveBox, hamiltonian: Hamiltonian, bands: int, dtype: np.dtype, threads: int
) -> Eigenpairs:
    rows = _functions(box, hamiltonian.waves, dtype)
    matrix, orthonormal = hamiltonian.matrix(rows, threads), _orthonormalising(rows, threads)
    energies, vectors = np.linalg.eigh(orthonormal.conj().T @ matrix @ orthonormal)
    orbitals = (orthonormal @ vectors[:, :bands]).T.astype(dtype) @ rows
    return Eigenpairs(orbitals, energies[:bands], np.zeros(len(orbitals)))


def pulay_forces(
    box: WaveBox, orbitals: Array, kpoint: KPoint, weights: Array, potential: WavePotential
) -> Array:
    """−2 Re Σ weight ⟨∂ψ/∂R|(H − ε) ψ⟩ at fixed coefficients, for each of the box's `centres`."""
    assert box.centres
    waves, dtype = box.waves(kpoint), orbitals.dtype
    images = box.hamiltonians(potential, waves, dtype)[0](orbitals)
    residuals = images - np.vecdot(orbitals, images).real[:, None] * orbitals
    rows = _functions(box, waves, dtype)
    left, orthonormal = rows.conj(), _orthonormalising(rows, 1)
    coefficients = orthonormal @ (orthonormal.conj().T @ (left @ orbitals.T))
    # Moving a function by dR changes it by −dR·∇. By parts, the gradient acts on the residuals.
    slopes = waves.gradient(residuals)
    by_function = [(coefficients.conj() * (left @ slope.T)).real @ weights for slope in slopes]
    sizes = [len(box.basis.span[kind]) for kind in box.centres.kinds]
    return -2 * np.add.reduceat(np.transpose(by_function), np.cumsum([0, *sizes[:-1]]))


def _functions(box: WaveBox, waves: PlaneWaves, dtype: np.dtype) -> Array:
    assert box.centres
    return box.centres.rows(box.basis.span, waves, dtype)


def _orthonormalising(rows: Array, threads: int) -> Array:
    """A matrix X with X† S X = 1, for the rows' overlap S."""
    overlap = overlaps(rows, threads)
    sizes, vectors = np.linalg.eigh(overlap.astype(np.result_type(overlap, float)))
    kept = sizes > _DEPENDENT * sizes[-1]
    return vectors[:, kept] / np.sqrt(sizes[kept])
