"""The three kernels of `stv`, as Fourier multipliers that are tabulated in the wave number |q|.

A multiplier of |q| alone has a spherical kernel, which ends at the radius R if its projection onto
a line does. That projection is the multiplier's one-dimensional transform. So one tapered table
serves every dimension and every cell, and a strain changes only where the table is read.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import ducc0
import numpy as np

from stdask.arrays import Array, Shape
from stdask.solvers.trotter.factorizations import Factorization
from stdask.system.grid import Grid

# The taper is ½ erfc(steepness (r/R − middle)), which has fallen to 1e-5 at r = R.
_TAPER_MIDDLE, _TAPER_STEEPNESS = 0.8, 15.0
# The taper mixes wave numbers that differ by less than this over its radius.
_TAPER_WIDTH = 90.0
# A table's step in |q|, times the distance that its kernels reach.
_PHASE_PER_STEP = 0.2
# Each axis's wave number levels off at this share of its highest, over the inverse of the second.
_LEVEL_MIDDLE, _LEVEL_STEEPNESS = 0.85, 40.0


class Tabulation(NamedTuple):
    """The wave numbers 0, `step`, 2 `step`, … at which a table has its `length` rows."""

    step: float
    length: int

    @classmethod
    def of(cls, times: Array, radii: tuple[float, ...], highest: float) -> "Tabulation":
        """The rows that resolve kernels of these radii at all `times`, up to |q| = `highest`."""
        # The width of the latest Gaussian. The transform's period must be several times as long.
        width = abs(times[-1]) / (2 * math.sqrt(times[-1].real))
        step = _PHASE_PER_STEP / min(max(*radii, width / 5), 2 * width)
        rows = (highest + _TAPER_WIDTH / min(radii)) / step + 3
        return cls(step, 1 << math.ceil(math.log2(rows)))  # few lengths, for the cache's sake


@lru_cache(maxsize=256)
def multipliers(
    time: complex, star: Factorization, radii: tuple[float, float, float], rows: Tabulation
) -> Array:
    """The multipliers of K, A and B in three columns, as coefficients of a quadratic B-spline.

    The first row belongs to |q| = −`rows.step`. `radii` are the distances that each kernel reaches.
    """
    from scipy.special import dawsn

    exponent = time * (rows.step * np.arange(rows.length + 1)) ** 2 / 2
    root = np.sqrt(exponent[1:]) / 2
    lindhard = _tapered(np.append(1, dawsn(root) / root), radii[0], rows.step)
    wide, narrow = (
        _tapered(np.exp(-leg.kinetic * exponent), radius, rows.step)
        for leg, radius in zip(star.legs, radii[1:], strict=False)
    )
    # K takes away the linear response of the star, taper and all, and puts Lindhard's in its place.
    weight = star.trace_weight
    pair = 9 / 4 * lindhard - weight * narrow * (wide + narrow / 2) + weight / 2 - 5 / 4
    values = np.pad(np.column_stack([pair, wide, narrow]), ((2, 0), (0, 0)), "reflect")
    return values[1:-1] - np.diff(values, 2, axis=0) / 8


def _tapered(multiplier: Array, radius: float, step: float) -> Array:
    """The multiplier of a kernel that ends at `radius`, and whose sum is still 1."""
    from scipy.special import erfc

    if math.isinf(radius):
        return multiplier
    even = np.concatenate([multiplier, multiplier[-2:0:-1]])
    distances = np.abs(2 * np.pi * np.fft.fftfreq(len(even), step))
    window = erfc(_TAPER_STEEPNESS * (distances / radius - _TAPER_MIDDLE))
    kernel = ducc0.fft.c2c(even, inorm=2) * window / 2
    kernel += (1 - kernel.sum()) * window / window.sum()
    return ducc0.fft.c2c(kernel)[: len(multiplier)]


@dataclass(frozen=True, eq=False)
class WaveMesh:
    """The wave numbers of a periodic box of `shape` points of a grid.

    Like those of a finite difference, they level off at the shortest waves that the grid holds.
    A multiplier is then smooth across the mesh's edge; a kink there would give its kernel a tail.
    """

    grid: Grid
    shape: Shape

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

    @property
    def _reciprocal(self) -> Array:
        """Rows that hold the shortest wave along each axis, whose phase is π per point."""
        return np.pi * np.linalg.inv(self.grid.steps).T

    @cached_property
    def _products(self) -> dict[tuple[int, int], Array]:
        """What stands for x_i x_j, where x_i is the share of the shortest wave along axis i."""
        shares = np.ix_(*(2 * np.fft.fftfreq(length) for length in self.shape))
        products, odd = {}, []
        for i, share in enumerate(shares):
            beyond = _LEVEL_STEEPNESS * (np.abs(share) - _LEVEL_MIDDLE)
            products[i, i] = (np.abs(share) - np.logaddexp(0, beyond) / _LEVEL_STEEPNESS) ** 2
            # The shortest wave is its own mirror image, so its odd factor must vanish.
            odd.append(np.where(share == -1, 0, share / (1 + np.exp(beyond))))
            products |= {(j, i): odd[j] * odd[i] for j in range(i)}
        return products
