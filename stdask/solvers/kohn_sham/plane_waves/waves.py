"""The plane waves of one box at one k-point. An orbital is a row of their coefficients."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.kpoints import KPoint, is_real


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """The waves exp(i(k + G)·r) with |k + G|²/2 ≤ cutoff, in order of rising kinetic energy.

    Where k and −k are the same point, orbitals are real. A row then holds Re c − Im c, their
    Hartley transform, which halves the memory and quarters the cost of matrix products.
    """

    cell: Array
    kpoint: KPoint
    cutoff: float
    millers: Array
    """The integer coordinates of each G."""
    vectors: Array
    """k + G, Cartesian."""
    kinetic: Array

    @classmethod
    def of(cls, cell: Array, kpoint: KPoint, cutoff: float) -> "PlaneWaves":
        reciprocal = 2 * np.pi * np.linalg.inv(cell).T
        reach = math.sqrt(2 * cutoff) * np.linalg.norm(cell, axis=1) / (2 * np.pi)
        axes = [
            np.arange(math.ceil(-far - k), math.floor(far - k) + 1)
            for far, k in zip(reach, kpoint, strict=True)
        ]
        millers = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(cell))
        vectors = (millers + kpoint) @ reciprocal
        kinetic = np.vecdot(vectors, vectors) / 2
        # Rounded, so that every machine puts waves of one shell in the same order.
        shells = np.round(kinetic / cutoff, 10)
        inside = np.flatnonzero(shells <= 1)
        order = inside[np.argsort(shells[inside], kind="stable")]
        return cls(cell, kpoint, cutoff, millers[order], vectors[order], kinetic[order])

    def __len__(self) -> int:
        return len(self.kinetic)

    @property
    def is_real(self) -> bool:
        return is_real(self.kpoint)

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @cached_property
    def mirrors(self) -> Array:
        """The index of −(k + G) for each wave, where orbitals are real."""
        return self.indices_of(-self.millers - np.rint(2 * np.array(self.kpoint)).astype(int))

    def dtype(self, single_precision: bool) -> np.dtype:
        if self.is_real:
            return np.dtype(np.float32 if single_precision else np.float64)
        return np.dtype(np.complex64 if single_precision else np.complex128)

    def indices_of(self, millers: Array) -> Array:
        """The index of each of these G in the basis, or −1 if the basis lacks it."""
        low = np.minimum(self.millers.min(axis=0), millers.min(axis=0))
        table = np.full(np.maximum(self.millers.max(axis=0), millers.max(axis=0)) - low + 1, -1)
        table[*(self.millers - low).T] = np.arange(len(self))
        return table[*(millers - low).T]

    def adopted(self, orbitals: Array, source: "PlaneWaves") -> Array:
        """Orbitals in the waves of `source`, of another cutoff or cell, as rows in this basis."""
        indices = source.indices_of(self.millers)
        result = orbitals.take(indices, axis=1)
        result[:, indices < 0] = 0
        return result

    def rows_of(self, coefficients: Array) -> Array:
        """Rows in this basis's form, from the Fourier coefficients of functions such as β."""
        return coefficients.real - coefficients.imag if self.is_real else coefficients

    def coefficients_of(self, rows: Array) -> Array:
        """The inverse of `rows_of`."""
        if not self.is_real:
            return rows
        return (0.5 - 0.5j) * rows + (0.5 + 0.5j) * rows.take(self.mirrors, axis=1)

    def gradient(self, rows: Array) -> Iterator[Array]:
        """The rows of ∂ψ/∂x along each Cartesian axis in turn: i q c, in this basis's form."""
        for q in self.vectors.T.astype(rows.real.dtype):
            yield -q * rows.take(self.mirrors, axis=1) if self.is_real else 1j * q * rows


def typical_count(volume: float, cutoff: float, dimension: int = 3) -> float:
    """How many plane waves a box holds, on average over k."""
    ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
    return volume * ball * (math.sqrt(2 * cutoff) / (2 * math.pi)) ** dimension
