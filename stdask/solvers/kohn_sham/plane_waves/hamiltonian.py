"""H = −½∇² + V + Σ |β⟩ D ⟨β| in one box, at one k-point."""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.solvers.kohn_sham.plane_waves.projectors import ReciprocalProjectors
from stdask.solvers.kohn_sham.plane_waves.real_space import RealSpaceProjectors
from stdask.solvers.kohn_sham.plane_waves.transform import Transform, multiply
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves

# Orbitals share one reading of the real-space projectors: so many, or as fill so many points.
_PROJECTOR_BATCH, _BATCH_POINTS = 16, 4_000_000


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """It has the projectors in one of their two forms, or none."""

    transform: Transform
    potential: Array
    """V on the flattened mesh, over the mesh's size, in the orbitals' precision."""
    real_space: RealSpaceProjectors | None = None
    reciprocal: ReciprocalProjectors | None = None

    @property
    def waves(self) -> PlaneWaves:
        return self.transform.waves

    def __call__(self, rows: Array) -> Array:
        result, projectors = np.empty_like(rows), self.real_space
        batch = min(_PROJECTOR_BATCH, _BATCH_POINTS // self.transform.size + 1) if projectors else 1
        for some, mesh in self.transform.on_mesh(rows, batch):
            flat = mesh.reshape(len(mesh), -1)
            overlaps = projectors.overlaps(flat) if projectors else []
            multiply(flat, self.potential)
            if projectors:
                projectors.add_to(flat, overlaps)
            self.transform.from_mesh(mesh, result[some])
            result[some] += self.waves.kinetic.astype(self.potential.dtype) * rows[some]
        if self.reciprocal:
            result += self.reciprocal(rows)
        return result
