"""Nonlocal projectors on the mesh points around each atom, at a cost linear in the atoms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array, Shape
from stdask.compiled import compiled
from stdask.solvers.kohn_sham.plane_waves.projectors import BoxAtoms, ProjectorSet
from stdask.solvers.kohn_sham.plane_waves.transform import Transform


@dataclass(frozen=True, eq=False)
class Sphere:
    """The mesh points within reach of one atom. In a small cell a point may occur twice."""

    places: Array
    offsets: Array
    """r − R, with the components on the first axis."""
    values: Array
    """Of each projector at each point."""
    strengths: Array


def spheres_around(
    atoms: BoxAtoms, sets: tuple[ProjectorSet, ...], cell: Array, shape: Shape, dtype: np.dtype
) -> Iterator[Sphere]:
    steps = cell / np.array(shape)[:, None]
    inverse = np.linalg.inv(steps)
    for position, kind, presence in zip(atoms.positions, atoms.kinds, atoms.presence, strict=True):
        centre, reach = position @ inverse, sets[kind].radius * np.linalg.norm(inverse, axis=0)
        lows, highs = np.ceil(centre - reach).astype(int), np.floor(centre + reach).astype(int)
        points = np.indices(highs - lows + 1).reshape(3, -1) + lows[:, None]
        offsets = steps.T @ points - position[:, None]
        inside = np.einsum("ij,ij->j", offsets, offsets) < sets[kind].radius ** 2
        places = np.ravel_multi_index(tuple(points[:, inside]), shape, mode="wrap")
        offsets = np.ascontiguousarray(offsets[:, inside])
        values, strengths = sets[kind](offsets), presence * sets[kind].strengths
        yield Sphere(
            places.astype(np.uint32), offsets.astype(dtype), values.astype(dtype), strengths
        )


@dataclass(frozen=True, eq=False)
class RealSpaceProjectors:
    """The spheres, with the phase that turns a `Transform`'s φ into the orbital there."""

    spheres: list[Sphere]
    phases: list[Array]
    strengths: list[Array]
    """D, times the volume of a point and over the mesh's size."""

    @classmethod
    def of(cls, spheres: list[Sphere], transform: Transform) -> "RealSpaceProjectors":
        angles = (transform.shift.astype(one.offsets.dtype) @ one.offsets for one in spheres)
        phases = [np.stack([np.cos(angle), np.sin(angle)]) for angle in angles]
        scale = transform.waves.volume / transform.size**2
        return cls(
            spheres, phases, [(scale * one.strengths).astype(one.values.dtype) for one in spheres]
        )

    def overlaps(self, meshes: Array) -> list[Array]:
        """Σ_r β ψ for each atom, with real and imaginary parts in rows of their own."""
        pairs = zip(self.spheres, self.phases, strict=True)
        return [_sample(meshes, one.places, phases) @ one.values.T for one, phases in pairs]

    def add_to(self, meshes: Array, overlaps: list[Array]) -> None:
        """Add Σ β D ⟨β|ψ⟩, over the mesh's size."""
        for sphere, phases, strengths, overlap in zip(
            self.spheres, self.phases, self.strengths, overlaps, strict=True
        ):
            _deposit(overlap * strengths @ sphere.values, sphere.places, phases, meshes)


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
