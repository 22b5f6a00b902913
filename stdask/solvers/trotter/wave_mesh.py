"""The long waves of a block, on which `stv` convolves, and the transforms to and from them."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np

from stdask.arrays import Array, Shape
from stdask.system.grid import Grid

# Each axis's wave number levels off at this share of its highest, over the inverse of the second.
_LEVEL_MIDDLE, _LEVEL_STEEPNESS = 0.85, 40.0


@dataclass(frozen=True, eq=False)
class WaveMesh:
    """The wave numbers of a periodic box of a grid, of which the longest `shape` waves are kept.

    Like those of a finite difference, they level off at the shortest waves that the grid holds.
    A multiplier is then smooth across the mesh's edge; a kink there would give its kernel a tail.
    """

    grid: Grid
    box: Shape
    shape: Shape

    @classmethod
    def within(cls, grid: Grid, box: Shape, bandwidth: float) -> "WaveMesh":
        """A small mesh that holds every wave number of the box up to `bandwidth`."""
        needed = np.minimum(bandwidth * grid.spacing / np.pi, 1) * box
        sizes = (ducc0.fft.good_size(math.ceil(count)) for count in needed)
        return cls(grid, box, tuple(map(min, sizes, box)))

    def to_waves(self, values: Array, work: Array, out: Array, threads: int) -> None:
        """Σ_r values(r) exp(−iq·r) on the mesh. The lines of dropped waves are not transformed.

        `work` has the box's shape, and may be `values`.
        """
        ducc0.fft.c2c(values, (-1,), out=work, nthreads=threads)
        for axis in reversed(range(work.ndim - 1)):
            for lines in self._kept_parts(work, axis + 1):
                ducc0.fft.c2c(lines, (axis,), out=lines, nthreads=threads)
        for part, kept in zip(self._kept_parts(out), self._kept_parts(work), strict=True):
            part[...] = kept

    def to_points(self, waves: Array, out: Array, threads: int) -> None:
        """Σ_q waves(q) exp(iq·r) at every point of the box."""
        out.fill(0)
        for part, kept in zip(self._kept_parts(out), self._kept_parts(waves), strict=True):
            part[...] = kept
        for axis in range(out.ndim):
            for lines in self._kept_parts(out, axis + 1):
                ducc0.fft.c2c(lines, (axis,), False, out=lines, nthreads=threads)

    def wave_numbers(self) -> Array:
        """|q| at each point of the mesh."""
        metric, squares = self._reciprocal @ self._reciprocal.T, np.zeros(self.shape)
        for (i, j), product in self._products.items():
            squares += (1 if i == j else 2) * metric[i, j] * product
        return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)

    def dyadic_sum(self, weights: Array) -> Array:
        """Σ weights q_a q_b over the mesh, which is −Σ weights |q| ∂|q|/∂ε_ab for a strain ε."""
        moments = np.zeros((len(self.shape),) * 2)
        for (i, j), product in self._products.items():
            others = tuple(set(range(weights.ndim)) - {i, j})
            moments[i, j] = moments[j, i] = np.sum(weights.sum(others, keepdims=True) * product)
        return self._reciprocal.T @ moments @ self._reciprocal

    def _kept_parts(self, waves: Array, first_axis: int = 0) -> list[Array]:
        """Views of the mesh's waves along the axes from `first_axis` on, which lie at both ends."""
        ends = [
            [slice(None)]
            if axis < first_axis or kept == length
            else [slice((kept + 1) // 2), slice(waves.shape[axis] - kept // 2, None)]
            for axis, (kept, length) in enumerate(zip(self.shape, self.box, strict=True))
        ]
        return [waves[corner] for corner in itertools.product(*ends)]

    @property
    def _reciprocal(self) -> Array:
        """Rows that hold the shortest wave along each axis, whose phase is π per point."""
        return np.pi * np.linalg.inv(self.grid.steps).T

    @cached_property
    def _products(self) -> dict[tuple[int, int], Array]:
        """What stands for x_i x_j, where x_i is the share of the shortest wave along axis i."""
        axes = zip(self.shape, self.box, strict=True)
        shares = np.ix_(*(2 * np.fft.fftfreq(kept, length / kept) for kept, length in axes))
        products, odd = {}, []
        for i, share in enumerate(shares):
            beyond = _LEVEL_STEEPNESS * (np.abs(share) - _LEVEL_MIDDLE)
            products[i, i] = (np.abs(share) - np.logaddexp(0, beyond) / _LEVEL_STEEPNESS) ** 2
            # The shortest wave is its own mirror image, so its odd factor must vanish.
            odd.append(np.where(np.isclose(share, -1, 0, 1e-12), 0, share / (1 + np.exp(beyond))))
            products |= {(j, i): odd[j] * odd[i] for j in range(i)}
        return products
