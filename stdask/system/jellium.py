"""Uniform backgrounds of opposite charge, with one particle's worth in each ball of radius `rs`."""

import math
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.system.balls import ball_form_factor, ball_volume
from stdask.system.grid import Grid
from stdask.system.lattice import cell_heights
from stdask.system.potentials import Vector, around


@dataclass(frozen=True)
class JelliumSphere:
    """A ball of uniform background charge: in two dimensions a disc, and in one a segment."""

    rs: float
    radius: float
    center: Vector

    def charge(self, cell: Array) -> float:
        return (self.radius / self.rs) ** len(cell)

    def form_factor(self, grid: Grid, frequencies: list[Array]) -> Array:
        q = np.sqrt(grid.wave_numbers_squared(frequencies))
        return ball_form_factor(grid.dimension, q * self.radius)

    def __str__(self) -> str:
        size = f"radius {self.radius:.10g}"
        return f"jellium sphere of rs {self.rs:.10g}, {size}{around(self.center)}"


@dataclass(frozen=True)
class JelliumSlab:
    """A layer of uniform background charge, parallel to all cell vectors but the last."""

    rs: float
    thickness: float
    center: Vector

    def charge(self, cell: Array) -> float:
        volume = abs(float(np.linalg.det(cell))) * self.thickness / cell_heights(cell)[-1]
        return volume / ball_volume(len(cell), self.rs)

    def form_factor(self, grid: Grid, frequencies: list[Array]) -> Array:
        *in_plane, normal = np.ix_(*frequencies)
        across = np.sinc(normal * self.thickness / grid.plane_spacing[-1])
        return across * math.prod(frequency == 0 for frequency in in_plane)

    def __str__(self) -> str:
        size = f"thickness {self.thickness:.10g}"
        return f"jellium slab of rs {self.rs:.10g}, {size}{around(self.center)}"


Jellium = JelliumSphere | JelliumSlab
