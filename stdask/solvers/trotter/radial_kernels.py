"""The three kernels of `stv`, as Fourier multipliers that are tabulated in the wave number |q|.

A multiplier of |q| alone has a spherical kernel, which ends at the radius R if its projection onto
a line does. That projection is the multiplier's one-dimensional transform. So one tapered table
serves every dimension and every cell, and a strain changes only where the table is read.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np

from stdask.arrays import Array
from stdask.solvers.trotter.factorizations import Factorization

# The taper is ½ erfc(steepness (r/R − middle)), which has fallen to 1e-5 at r = R.
_TAPER_MIDDLE, _TAPER_STEEPNESS = 0.8, 15.0
# The taper mixes wave numbers that differ by less than this over its radius.
_TAPER_WIDTH = 90.0
# A table's step in |q|, times the distance that its kernels reach.
_PHASE_PER_STEP = 0.2
# A multiplier with a highest wave number begins to fall at this share of it.
_FALL_START = 0.85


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
    time: complex,
    star: Factorization,
    radii: tuple[float, float, float],
    bandwidth: float,
    rows: Tabulation,
) -> Array:
    """The multipliers of K, A and B in three columns, as coefficients of a quadratic B-spline.

    The first row belongs to |q| = −`rows.step`. `radii` are the distances that each kernel reaches.
    All multipliers fall smoothly to zero at |q| = `bandwidth`.
    """
    from scipy.special import dawsn

    wave_numbers = rows.step * np.arange(rows.length + 1)
    falling = np.clip((wave_numbers / bandwidth - _FALL_START) / (1 - _FALL_START), 0, 1)
    kept, exponent = np.cos(np.pi / 2 * falling) ** 2, time * wave_numbers**2 / 2
    root = np.sqrt(exponent[1:]) / 2
    lindhard = kept * _tapered(np.append(1, dawsn(root) / root), radii[0], rows.step)
    wide, narrow = (
        kept * _tapered(np.exp(-leg.kinetic * exponent), radius, rows.step)
        for leg, radius in zip(star.legs, radii[1:], strict=False)
    )
    # K takes away the linear response of the star, taper and all, and puts Lindhard's in its place.
    pair = 2 * lindhard - star.trace_weight * narrow * (wide + narrow / 4)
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
