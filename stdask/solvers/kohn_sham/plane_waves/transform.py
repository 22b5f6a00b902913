"""Orbitals between plane waves and a real-space mesh, by pruned FFTs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import ducc0
import numpy as np

from stdask.arrays import Array, Shape
from stdask.compiled import compiled
from stdask.parallel.spectral import interpolated
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves

# Small meshes take several orbitals at once, as many as stay in the cache.
_BATCH_POINTS = 100_000


def mesh_shape(cell: Array, cutoff: float, oversampling: float) -> Shape:
    """The mesh that holds wave numbers up to `oversampling` times the orbitals' highest.

    At 2 it holds every product of two orbitals, and nothing aliases.
    """
    reach = math.sqrt(2 * cutoff) * np.linalg.norm(cell, axis=1) / (2 * np.pi)
    counts = (max(2 * math.floor(oversampling * far), math.floor(2 * far)) + 1 for far in reach)
    return tuple(ducc0.fft.good_size(count, True) for count in counts)


def resampled(array: Array, shape: Shape) -> Array:
    """A periodic function on another mesh, by Fourier interpolation."""
    for axis, length in enumerate(shape):
        array = interpolated(array, axis, length)
    return array


@dataclass(frozen=True, eq=False)
class Transform:
    """Between rows of coefficients and φ(r) = √Ω exp(−i `shift`·r) ψ(r) on a mesh.

    The shift moves the sphere of waves into a corner of the mesh, so that most lines of the first
    two FFTs are zero and can be left out. Two real orbitals travel as one, ψ1 + iψ2.
    """

    waves: PlaneWaves
    shape: Shape
    shift: Array
    extent: Shape
    """Of the corner."""
    places: Array
    """Of each wave in the flattened mesh."""

    @classmethod
    def of(cls, waves: PlaneWaves, shape: Shape) -> "Transform":
        low = waves.millers.min(axis=0)
        corner = waves.millers - low
        shift = (low + waves.kpoint) @ (2 * np.pi * np.linalg.inv(waves.cell).T)
        places = np.ravel_multi_index(tuple(corner.T), shape).astype(np.uint32)
        return cls(waves, shape, shift, tuple(corner.max(axis=0) + 1), places)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def on_mesh(self, rows: Array, least_batch: int = 1) -> Iterator[tuple[slice, Array]]:
        """Batches of rows, each with its functions φ: an array that the next batch overwrites."""
        per_mesh = 2 if self.waves.is_real else 1
        batch = min(max(least_batch, _BATCH_POINTS // self.size), -(-len(rows) // per_mesh))
        buffer = np.empty((batch, *self.shape), np.result_type(rows, np.complex64))
        for start in range(0, len(rows), max(batch, 1) * per_mesh):
            some = slice(start, min(start + batch * per_mesh, len(rows)))
            mesh = buffer[: -(-len(rows[some]) // per_mesh)]
            for part in self._cached_parts(len(mesh)):
                chosen = rows[some][part.start * per_mesh : part.stop * per_mesh]
                self._spread(chosen, mesh[part])
            yield some, mesh

    def from_mesh(self, mesh: Array, rows: Array) -> None:
        """Fill `rows` with `size` times the coefficients of `mesh`, which is spoilt."""
        per_mesh = 2 if self.waves.is_real else 1
        for part in self._cached_parts(len(mesh)):
            for axis, lines in reversed(list(self._lines(mesh[part]))):
                ducc0.fft.c2c(lines, axes=(axis,), forward=True, out=lines)
            flat = mesh[part].reshape(-1, self.size)
            chosen = rows[part.start * per_mesh : part.stop * per_mesh]
            if self.waves.is_real:
                _gather_pairs(flat, self.places, self.waves.mirrors, chosen)
            else:
                _gather(flat, self.places, chosen)

    def density(self, rows: Array, weights: Array) -> Array:
        """Σ weight |ψ|² on the mesh, for weights that are not negative."""
        total = np.zeros(self.shape)
        roots = np.sqrt(weights / self.waves.volume).astype(rows.real.dtype)
        for _, mesh in self.on_mesh(rows * roots[:, None]):
            _add_squares(mesh.reshape(len(mesh), -1), total.reshape(-1))
        return total

    def _spread(self, rows: Array, mesh: Array) -> None:
        mesh.fill(0)
        flat = mesh.reshape(len(mesh), -1)
        if self.waves.is_real:
            _scatter_pairs(rows, self.places, self.waves.mirrors, flat)
        else:
            _scatter(rows, self.places, flat)
        for axis, lines in self._lines(mesh):
            ducc0.fft.c2c(lines, axes=(axis,), forward=False, out=lines)

    def _lines(self, mesh: Array) -> Iterator[tuple[int, Array]]:
        """For each axis in turn, the lines that are not zero by then."""
        for axis in range(len(self.shape)):
            later = (slice(count) for count in self.extent[axis + 1 :])
            yield axis + 1, mesh[(slice(None),) * (axis + 2) + tuple(later)]

    def _cached_parts(self, count: int) -> Iterator[slice]:
        step = max(1, _BATCH_POINTS // self.size)
        return (slice(start, start + step) for start in range(0, count, step))


@compiled(fastmath=True)
def multiply(meshes: Array, factors: Array) -> None:
    """NumPy would first make the factors complex."""
    for mesh in meshes:
        for point in range(len(factors)):
            value = mesh[point]
            mesh[point] = complex(value.real * factors[point], value.imag * factors[point])


@compiled(fastmath=True)
def _add_squares(meshes: Array, total: Array) -> None:
    for mesh in meshes:
        for point in range(len(total)):
            total[point] += mesh[point].real ** 2 + mesh[point].imag ** 2


@compiled()
def _scatter(rows: Array, places: Array, meshes: Array) -> None:
    for band in range(len(rows)):
        for wave in range(len(places)):
            meshes[band, places[wave]] = rows[band, wave]


@compiled()
def _gather(meshes: Array, places: Array, rows: Array) -> None:
    for band in range(len(rows)):
        for wave in range(len(places)):
            rows[band, wave] = meshes[band, places[wave]]


@compiled()
def _scatter_pairs(rows: Array, places: Array, mirrors: Array, meshes: Array) -> None:
    """c(G) = [(1 − i) z(G) + (1 + i) z(−G)]/2, for z = first row + i second row."""
    for pair in range(len(meshes)):
        first = rows[2 * pair]
        second = rows[2 * pair + 1] if 2 * pair + 1 < len(rows) else np.zeros_like(first)
        for wave in range(len(places)):
            a, b, c, d = first[wave], first[mirrors[wave]], second[wave], second[mirrors[wave]]
            meshes[pair, places[wave]] = complex((a + b + c - d) / 2, (b - a + c + d) / 2)


@compiled()
def _gather_pairs(meshes: Array, places: Array, mirrors: Array, rows: Array) -> None:
    """z(G) = [(1 + i) c(G) + (1 − i) c(−G)]/2."""
    for pair in range(len(meshes)):
        first = rows[2 * pair]
        second = rows[2 * pair + 1] if 2 * pair + 1 < len(rows) else np.empty_like(first)
        for wave in range(len(places)):
            own, other = meshes[pair, places[wave]], meshes[pair, places[mirrors[wave]]]
            first[wave] = (own.real - own.imag + other.real + other.imag) / 2
            second[wave] = (own.real + own.imag - other.real + other.imag) / 2
