"""The ions' projectors on the mesh points around each atom, at a cost linear in the atoms."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.solvers.kohn_sham.plane_waves.projectors import BoxAtoms, BySpecies
from stdask.solvers.kohn_sham.plane_waves.transform import Transform


class _Sphere(NamedTuple):
    """The mesh points within reach of one atom. In a small cell a point may occur twice."""

    places: Array
    """The points' indices in the flattened mesh."""
    phases: Array
    """The cosine and sine of the angle that turns a `Transform`'s φ into the orbital there."""
    values: Array
    """Each projector at each point."""
    strengths: Array
    """D, times the volume of a point and over the mesh's size."""


@dataclass(frozen=True, eq=False)
class RealSpaceProjectors:
    """Σ |β⟩ D ⟨β|, applied to orbitals while they are on the mesh."""

    spheres: list[_Sphere]

    @classmethod
    def of(
        cls, atoms: BoxAtoms, sets: BySpecies, transform: Transform, real: np.dtype
    ) -> "RealSpaceProjectors":
        steps = transform.waves.cell / np.array(transform.shape)[:, None]
        inverse, scale = np.linalg.inv(steps), transform.waves.volume / transform.size**2
        spheres = []
        for index, position in enumerate(atoms.positions):
            functions = sets[atoms.kinds[index]]
            centre, reach = position @ inverse, functions.radius * np.linalg.norm(inverse, axis=0)
            lows, highs = np.ceil(centre - reach).astype(int), np.floor(centre + reach).astype(int)
            points = np.indices(highs - lows + 1).reshape(3, -1) + lows[:, None]
            offsets = steps.T @ points - position[:, None]
            inside = np.einsum("ij,ij->j", offsets, offsets) < functions.radius**2
            places = np.ravel_multi_index(tuple(points[:, inside]), transform.shape, mode="wrap")
            offsets = np.ascontiguousarray(offsets[:, inside])
            angles = transform.shift.astype(real) @ offsets.astype(real)
            phases = np.stack([np.cos(angles), np.sin(angles)])
            values = functions(offsets).astype(real)
            strengths = (scale * atoms.presence[index] * functions.strengths).astype(real)
            spheres.append(_Sphere(places.astype(np.uint32), phases, values, strengths))
        return cls(spheres)

    def overlaps(self, meshes: Array) -> list[Array]:
        """Σ_r β ψ for each atom, with real and imaginary parts in rows of their own."""
        return [_sample(meshes, s.places, s.phases) @ s.values.T for s in self.spheres]

    def add_to(self, meshes: Array, overlaps: list[Array]) -> None:
        """Add Σ β D ⟨β|ψ⟩ to `meshes`, divided by the mesh's size, which the FFT multiplies in."""
        for (places, phases, values, strengths), overlap in zip(
            self.spheres, overlaps, strict=True
        ):
            _deposit(overlap * strengths @ values, places, phases, meshes)


@compiled(fastmath=True)
def _sample(meshes: Array, places: Array, phases: Array) -> Array:
    samples = np.empty((2 * len(meshes), len(places)), phases.dtype)
    for band in range(len(meshes)):
        mesh, real, imaginary = meshes[band], samples[2 * band], samples[2 * band + 1]
        for point in range(len(places)):
            value, cosine, sine = mesh[places[point]], phases[0, point], phases[1, point]
            real[point] = value.real * cosine - value.imag * sine
            imaginary[point] = value.real * sine + value.imag * cosine
    return samples


@compiled(fastmath=True)
def _deposit(samples: Array, places: Array, phases: Array, meshes: Array) -> None:
    for band in range(len(meshes)):
        mesh, real, imaginary = meshes[band], samples[2 * band], samples[2 * band + 1]
        for point in range(len(places)):
            a, b, cosine, sine = real[point], imaginary[point], phases[0, point], phases[1, point]
            mesh[places[point]] += complex(a * cosine + b * sine, b * cosine - a * sine)
