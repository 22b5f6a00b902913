"""A box's bands within the span of atomic orbitals, which are expanded in its plane waves.

So a check can solve one box in both bases, and nothing but the basis differs.
"""

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.kpoints import KPoint
from stdask.parallel.threads import in_blocks
from stdask.solvers.kohn_sham.plane_waves.box import Box
from stdask.solvers.kohn_sham.plane_waves.eigensolver import Eigenpairs, overlaps
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import Hamiltonian
from stdask.solvers.kohn_sham.plane_waves.projectors import ReciprocalProjectors
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves

# Of the largest eigenvalue of S: smaller ones are lost in single precision.
_DEPENDENT = 2e-6
_AT_ONCE = 64


def restricted_eigenpairs(
    box: Box, hamiltonian: Hamiltonian, bands: int, dtype: np.dtype, threads: int
) -> Eigenpairs:
    rows = _functions(box, hamiltonian.waves, dtype)
    parts = in_blocks(
        lambda some: hamiltonian(rows[some]).conj() @ rows.T, len(rows), _AT_ONCE, threads
    )
    orthonormal = _orthonormalising(rows, threads)
    energies, vectors = np.linalg.eigh(orthonormal.conj().T @ np.concatenate(parts) @ orthonormal)
    orbitals = (orthonormal @ vectors[:, :bands]).T.astype(dtype) @ rows
    return Eigenpairs(orbitals, energies[:bands], np.zeros(len(orbitals)))


def pulay_forces(
    box: Box, orbitals: Array, kpoint: KPoint, weights: Array, potential: Array
) -> Array:
    """−2 Re Σ weight ⟨∂ψ/∂R|(H − ε) ψ⟩ at fixed coefficients, for each of the box's `centres`."""
    assert box.centres
    waves, dtype = box.waves(kpoint), orbitals.dtype
    images = box.hamiltonians(potential, waves, dtype)[0](orbitals)
    residuals = waves.coefficients_of(images - np.vecdot(orbitals, images).real[:, None] * orbitals)
    rows = _functions(box, waves, dtype)
    left, orthonormal = rows.conj(), _orthonormalising(rows, 1)
    coefficients = orthonormal @ (orthonormal.conj().T @ (left @ orbitals.T))
    # A function moves as exp(−iq·R).
    slopes = (waves.rows_of(1j * q.astype(np.float32) * residuals) for q in waves.vectors.T)
    by_function = [(coefficients.conj() * (left @ one.T)).real @ weights for one in slopes]
    sizes = [len(box.basis.span[kind].degrees) for kind in box.centres.kinds]
    return -2 * np.add.reduceat(np.transpose(by_function), np.cumsum([0, *sizes[:-1]]))


def _functions(box: Box, waves: PlaneWaves, dtype: np.dtype) -> Array:
    assert box.centres
    return ReciprocalProjectors.of(box.centres, box.basis.span, waves, dtype).rows


def _orthonormalising(rows: Array, threads: int) -> Array:
    """An X with X† S X = 1."""
    overlap = overlaps(rows, threads)
    sizes, vectors = np.linalg.eigh(overlap.astype(np.result_type(overlap, float)))
    kept = sizes > _DEPENDENT * sizes[-1]
    return vectors[:, kept] / np.sqrt(sizes[kept])
