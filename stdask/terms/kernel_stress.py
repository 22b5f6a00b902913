"""What a strain does to a convolution through the wave vectors of its kernel v(q²)."""

import math
from collections.abc import Callable

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field, Own
from stdask.parallel.lazy import Lazy
from stdask.parallel.spectral import GridSpectrum
from stdask.parallel.threads import in_blocks

Slope = Callable[[Region, GridSpectrum], Array] | float
"""dv/dq² on a region of the spectrum, or a constant."""

# The relative step in q² over which a slope is taken.
_STEP = 1e-4
_SLAB_POINTS = 1 << 17


def kernel_stress(
    first: Field, second: Field, spectrum: GridSpectrum, slope: Slope, factor: float
) -> Lazy:
    """What the strain of v adds to the stress of factor · ∬ a v b, given a(q) and b(q).

    It is −2 factor Σ_q a*(q) b(q) q ⊗ q dv/dq², for Fourier coefficients a(q) and b(q).
    """
    return first.map(_stress, second, Own.REGION, spectrum, slope, factor).total()


def slope_of(kernel: Callable[[Array], Array], q_squared: Array) -> Array:
    """dv/dq² of a kernel v(q²), by central differences. At q = 0 it is 0."""
    rise = kernel(q_squared * (1 + _STEP)) - kernel(q_squared * (1 - _STEP))
    return rise / np.maximum(2 * _STEP * q_squared, 1e-300)


def _stress(
    first: Array, second: Array, region: Region, spectrum: GridSpectrum, slope: Slope, factor: float
) -> Array:
    """One block's share of the stress, a few planes at a time to save memory."""

    def of_planes(rows: slice) -> Array:
        planes = slice(region[0].start + rows.start, region[0].start + rows.stop)
        return _moments(first[rows], second[rows], (planes, *region[1:]), spectrum, slope)

    at_once = max(1, _SLAB_POINTS // first[0].size)
    moments = np.sum(in_blocks(of_planes, len(first), at_once, threads=1), axis=0)
    reciprocal = 2 * np.pi * np.linalg.inv(spectrum.grid.steps)
    scale = -2 * factor / (spectrum.grid.size * math.prod(spectrum.box))
    return scale * reciprocal @ moments @ reciprocal.T


def _moments(
    first: Array, second: Array, region: Region, spectrum: GridSpectrum, slope: Slope
) -> Array:
    """The 3 × 3 sum Σ a* b f ⊗ f dv/dq² over the frequencies f; a is `first`, and b `second`."""
    frequencies = spectrum.frequencies(region)
    # A wave stands for its mirror image too, unless the transform holds that itself.
    mirrored = 1 + (np.abs(frequencies[-1] - 0.25) < 0.25 - 1e-12)
    weights = (first.conj() * second).real * mirrored
    weights *= slope(region, spectrum) if callable(slope) else slope
    # The sums over the frequencies' products need no array of vectors.
    moments = np.empty((3, 3))
    for third, (i, j) in enumerate(((1, 2), (0, 2), (0, 1))):
        plane = weights.sum(axis=third)
        moments[i, j] = moments[j, i] = frequencies[i] @ plane @ frequencies[j]
        moments[i, i] = frequencies[i] ** 2 @ plane.sum(axis=1)
        moments[j, j] = frequencies[j] ** 2 @ plane.sum(axis=0)
    return moments
