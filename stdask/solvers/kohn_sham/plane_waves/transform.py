"""Orbitals between plane waves and a real-space mesh, by pruned FFTs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import ducc0
import numpy as np

from stdask.arrays import Array, Shape
from stdask.compiled import compiled
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves

# Small meshes are transformed several at once, up to this many points, which stay in the cache.
_BATCH_POINTS = 100_000


def mesh_shape(cell: Array, cutoff: float, oversampling: float) -> Shape:
    """The mesh that holds wave numbers up to `oversampling` times the orbitals' highest.

    At 2 the mesh holds every product of two orbitals, and nothing aliases.
    """
    reach = math.sqrt(2 * cutoff) * np.linalg.norm(cell, axis=1) / (2 * np.pi)
    counts = (max(2 * math.floor(oversampling * far), math.floor(2 * far)) + 1 for far in reach)
    return tuple(ducc0.fft.good_size(count, True) for count in counts)


def laplacian(values: Array, cell: Array) -> Array:
    """∇² of a periodic function."""
    axes = [np.fft.fftfreq(length, 1 / length) for length in values.shape]
    vectors = np.stack(np.meshgrid(*axes, indexing="ij"), -1) @ (2 * np.pi * np.linalg.inv(cell).T)
    spectrum = ducc0.fft.c2c(values.astype(complex)) * -np.vecdot(vectors, vectors)
    return ducc0.fft.c2c(spectrum, forward=False, inorm=2).real


@dataclass(frozen=True, eq=False)
class Transform:
    """The FFT between rows of coefficients and φ(r) = √Ω exp(−i `shift`·r) ψ(r) on a flat mesh.

    The shift moves the sphere of waves into a corner of the mesh, so that most lines of the first
    two FFTs are zero and can be left out. Two real orbitals travel as one, ψ1 + iψ2.
    """

    waves: PlaneWaves
    shape: Shape
    shift: Array
    extent: Shape
    """The shape of the corner that holds the waves."""
    places: Array
    """Each wave's index in the flat mesh."""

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
        per_mesh = self._rows_per_mesh
        batch = min(max(least_batch, _BATCH_POINTS // self.size), -(-len(rows) // per_mesh))
        buffer = np.empty((batch, self.size), np.result_type(rows, np.complex64))
        for start in range(0, len(rows), max(batch, 1) * per_mesh):
            some = slice(start, min(start + batch * per_mesh, len(rows)))
            meshes = buffer[: -(-len(rows[some]) // per_mesh)]
            self.to_mesh(rows[some], meshes)
            yield some, meshes

    def to_mesh(self, rows: Array, meshes: Array) -> None:
        """Fill `meshes` with the functions φ of the rows."""
        for some_rows, some_meshes in self._cached_parts(rows, meshes):
            some_meshes.fill(0)
            if self.waves.is_real:
                _scatter_pairs(some_rows, self.places, self.waves.mirrors, some_meshes)
            else:
                _scatter(some_rows, self.places, some_meshes)
            for axis, lines in self._lines(some_meshes):
                ducc0.fft.c2c(lines, axes=(axis,), forward=False, out=lines)

    def from_mesh(self, meshes: Array, rows: Array) -> None:
        """Fill `rows` with `size` times the coefficients of `meshes`, which are spoilt."""
        for some_rows, some_meshes in self._cached_parts(rows, meshes):
            for axis, lines in reversed(list(self._lines(some_meshes))):
                ducc0.fft.c2c(lines, axes=(axis,), forward=True, out=lines)
            if self.waves.is_real:
                _gather_pairs(some_meshes, self.places, self.waves.mirrors, some_rows)
            else:
                _gather(some_meshes, self.places, some_rows)

    def factors(self, field: Array, real: np.dtype) -> Array:
        """A field for `multiply`: flat, and divided by the `size` that `from_mesh` brings in."""
        return (field / self.size).astype(real).ravel()

    def multiplied(self, rows: Array, field: Array) -> Array:
        """The plane-wave rows of the products of these rows' functions with a real field."""
        result, factors = np.empty_like(rows), self.factors(field, rows.real.dtype)
        for some, meshes in self.on_mesh(rows):
            multiply(meshes, factors)
            self.from_mesh(meshes, result[some])
        return result

    def density(self, rows: Array, weights: Array) -> Array:
        """Σ weight |ψ|² on the mesh, for weights that are not negative."""
        total = np.zeros(self.shape)
        roots = np.sqrt(weights / self.waves.volume).astype(rows.real.dtype)
        for _, meshes in self.on_mesh(rows * roots[:, None]):
            _add_squares(meshes, total.reshape(-1))
        return total

    @property
    def _rows_per_mesh(self) -> int:
        return 2 if self.waves.is_real else 1

    def _lines(self, meshes: Array) -> Iterator[tuple[int, Array]]:
        """Each axis in turn, with the lines along it that are not zero by then."""
        meshes = meshes.reshape(-1, *self.shape)
        for axis in range(len(self.shape)):
            later = (slice(count) for count in self.extent[axis + 1 :])
            yield axis + 1, meshes[(slice(None),) * (axis + 2) + tuple(later)]

    def _cached_parts(self, rows: Array, meshes: Array) -> Iterator[tuple[Array, Array]]:
        """The rows and their meshes, in batches that fit the CPU's cache."""
        step, per_mesh = max(1, _BATCH_POINTS // self.size), self._rows_per_mesh
        for start in range(0, len(meshes), step):
            yield rows[start * per_mesh : (start + step) * per_mesh], meshes[start : start + step]


@compiled(fastmath=True)
def multiply(meshes: Array, factors: Array) -> None:
    """Multiply each mesh by real factors, in place. NumPy would first make them complex."""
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
            plus, minus = meshes[pair, places[wave]], meshes[pair, places[mirrors[wave]]]
            first[wave] = (plus.real - plus.imag + minus.real + minus.imag) / 2
            second[wave] = (plus.real + plus.imag - minus.real + minus.imag) / 2
