"""H = −½∇·(1 + v)∇ + V + Σ |p⟩ D ⟨p| in one box, at one k-point.

The potential's part "tau" is v. Its operator is applied as −½∇·v∇ = ½ (T v + v T) + ¼ (∇²v), with
T = −½∇², which takes one more pair of FFTs for an orbital where the gradient would take three.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.parallel.spectral import resampled
from stdask.parallel.threads import in_blocks
from stdask.solvers.kohn_sham.plane_waves.projectors import Nonlocal, ReciprocalProjectors
from stdask.solvers.kohn_sham.plane_waves.real_space import RealSpaceProjectors
from stdask.solvers.kohn_sham.plane_waves.transform import Transform, laplacian, multiply

# A batch of orbitals shares one reading of the real-space projectors. It has this many meshes,
# or fewer if they would exceed this many points.
_PROJECTOR_BATCH, _BATCH_POINTS = 16, 4_000_000


class WavePotential(NamedTuple):
    """All that one spin feels in one box, apart from the ions' projectors."""

    local: Array
    """V, folded onto the box's points."""
    tau: Array | None = None
    """The potential v of the operator −½∇·v∇ of a meta-GGA, on the same points."""
    matrices: Sequence[Nonlocal] = ()


class Hamiltonian:
    """H on one mesh. The fields are divided by the mesh's size, which the FFTs multiply in."""

    def __init__(
        self,
        potential: WavePotential,
        transform: Transform,
        real: np.dtype,
        real_space: RealSpaceProjectors | None,
        reciprocal: Sequence[ReciprocalProjectors],
    ) -> None:
        self.transform, self.waves = transform, transform.waves
        self.real_space, self.reciprocal = real_space, reciprocal
        self.half_tau: Array | None = None
        """½ v, flattened like `local`; None without a potential for τ."""
        local = resampled(potential.local, transform.shape)
        if potential.tau is not None:
            tau = resampled(potential.tau, transform.shape)
            local = local + laplacian(tau, self.waves.cell) / 4
            self.half_tau = transform.factors(tau / 2, real)
        self.local = transform.factors(local, real)
        """V + ¼ ∇²v, flattened and in the orbitals' precision."""

    def __call__(self, rows: Array) -> Array:
        result, projectors = np.empty_like(rows), self.real_space
        batch = min(_PROJECTOR_BATCH, _BATCH_POINTS // self.transform.size + 1) if projectors else 1
        for some, meshes in self.transform.on_mesh(rows, batch):
            overlaps = projectors.overlaps(meshes) if projectors else []
            in_waves = self._apply_fields(rows[some], meshes)
            if projectors:
                projectors.add_to(meshes, overlaps)
            self.transform.from_mesh(meshes, result[some])
            result[some] += in_waves
        for operator in self.reciprocal:
            result += operator(rows)
        return result

    def matrix(self, rows: Array, threads: int) -> Array:
        """The matrix ⟨i|H|j⟩ among the orbitals in `rows`."""
        blocks = in_blocks(lambda some: self(rows[some]).conj() @ rows.T, len(rows), 64, threads)
        return np.concatenate(blocks)

    def _apply_fields(self, rows: Array, meshes: Array) -> Array:
        """Turn the orbitals' `meshes` into (V + ¼ ∇²v + ½ v T) ψ, and return T (1 + ½ v) ψ."""
        kinetic = self.waves.kinetic.astype(self.local.dtype)
        if self.half_tau is None:
            multiply(meshes, self.local)
            return kinetic * rows
        weighted, scratch = np.empty_like(rows), meshes.copy()
        multiply(scratch, self.half_tau)
        self.transform.from_mesh(scratch, weighted)
        self.transform.to_mesh(kinetic * rows, scratch)
        multiply(scratch, self.half_tau)
        multiply(meshes, self.local)
        meshes += scratch
        return kinetic * (rows + weighted)
