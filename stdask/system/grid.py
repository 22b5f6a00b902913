"""The real-space grid: a descriptor that holds no field data."""

import math
from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.system.boundary import Pbc, boundary_name


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid in a cell, in bohr. Point i of n lies i/n of a cell vector from `origin`."""

    cell: Array
    shape: Shape
    pbc: Pbc
    origin: Array

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def boundary(self) -> str:
        return boundary_name(self.pbc)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def steps(self) -> Array:
        """Row vectors from a point to its neighbours."""
        return self.cell / np.array(self.shape)[:, None]

    @cached_property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @property
    def point_volume(self) -> float:
        return self.volume / self.size

    @cached_property
    def spacing(self) -> Array:
        """Distances between neighbouring points."""
        return np.linalg.norm(self.steps, axis=1)

    @cached_property
    def plane_spacing(self) -> Array:
        """Distances between neighbouring planes of points: less than `spacing` if oblique."""
        return 1 / np.linalg.norm(np.linalg.inv(self.steps), axis=0)

    @cached_property
    def orthogonal(self) -> bool:
        directions = self.steps / self.spacing[:, None]
        return bool(np.abs(directions @ directions.T - np.eye(self.dimension)).max() < 1e-9)

    @property
    def resolved_width(self) -> float:
        """The σ in bohr of the narrowest Gaussian whose spectrum falls to 1e-7 within the grid."""
        return 1.8 * float(self.spacing.max())

    def onto_box(self, coordinates: Array) -> Array:
        """Move points that lie beyond an open face onto it. Each row is a point, in grid steps."""
        return np.where(self.pbc, coordinates, coordinates.clip(0, np.subtract(self.shape, 1)))

    def planes_within(self, distance: float, extra: int = 0) -> list[int]:
        """For each axis, the grid planes within `distance` plus `extra`, but at most all."""
        spacings = zip(self.plane_spacing, self.shape, strict=True)
        return [int(min(distance / spacing + extra, length)) for spacing, length in spacings]

    def with_shape(self, shape: Shape) -> "Grid":
        """The same cell, sampled differently."""
        return Grid(self.cell, shape, self.pbc, self.origin)

    def positions(self, region: Region) -> list[Array]:
        """The Cartesian components of the points in a region, broadcastable to its shape."""
        indices = np.ix_(*(np.arange(part.start, part.stop) for part in region))
        return [
            start + _combine(column, indices)
            for start, column in zip(self.origin, self.steps.T, strict=True)
        ]

    def wave_vectors(self, frequencies: list[Array]) -> list[Array]:
        """Cartesian wave vectors on the mesh of `frequencies`, given in cycles per point."""
        mesh = np.ix_(*frequencies)
        return [_combine(row, mesh) for row in 2 * np.pi * np.linalg.inv(self.steps)]

    def wave_numbers_squared(self, frequencies: list[Array]) -> Array:
        return np.asarray(sum(component**2 for component in self.wave_vectors(frequencies)))


def fast_lengths(counts: Array) -> Shape:
    """The smallest shape of fast FFT lengths with at least `counts` points along each axis."""
    return tuple(ducc0.fft.good_size(max(1, math.ceil(count - 1e-6)), True) for count in counts)


def _combine(factors: Array, mesh: tuple[Array, ...]) -> Array:
    # Zero factors are left out so that orthogonal cells never broadcast to a full array.
    return np.asarray(sum(f * axis for f, axis in zip(factors, mesh, strict=True) if f != 0))
