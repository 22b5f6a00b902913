"""The kernels of the Gaussian convolutions G_c, tapered to end at the halo.

A kernel is defined by its values on the grid, so every block sees the same one, however the
grid is cut. The argument `spread` is the complex variance cτ.
"""

import math
from functools import lru_cache, reduce
from itertools import combinations_with_replacement

import ducc0
import numpy as np
from zict import LRU

from stdask.arrays import Array, Shape
from stdask.system.grid import Grid

# Reach counts for more than smoothness, so the taper sets in late and falls steeply.
_TAPER_MIDDLE, _TAPER_STEEPNESS = 0.8, 7
_erfc = np.vectorize(math.erfc)
# In a small cell, making an oblique kernel takes far longer than using it.
_oblique_kernels: LRU[object, Array] = LRU(200e6, {}, weight=lambda _, kernel: kernel.nbytes)


def taper(radius: float) -> Array:
    """A window over the offsets within `radius` points, flat inside and falling at the rim."""
    offsets = np.arange(-int(radius), int(radius) + 1)
    return _erfc(_TAPER_STEEPNESS * (np.abs(offsets) / radius - _TAPER_MIDDLE)) / 2


@lru_cache(maxsize=4096)
def line_kernel(spread: complex, radius: float, limit: int) -> Array:
    """The kernel along one axis, with lengths in points, at offsets up to `limit` at most.

    The weight of further offsets is lumped into the outermost ones, which is exact where all
    of them fall on the constant continuation of an open boundary.
    """
    reach = limit if math.isinf(radius) else int(radius)
    travel = math.pi * abs(spread) if spread.real < 4 else 6 * abs(spread) / math.sqrt(spread.real)
    length = ducc0.fft.good_size(int(max(2048, 8 * reach, 2 * travel)))
    multiplier = np.exp(-spread * (2 * np.pi * np.fft.fftfreq(length)) ** 2 / 2)
    kernel = ducc0.fft.c2c(multiplier, forward=False, inorm=2)[np.arange(-reach, reach + 1)]
    if not math.isinf(radius):
        kernel = _tapered(kernel, taper(radius))
    if reach >= limit:
        kernel = kernel[reach - limit : reach + limit + 1]
        kernel[[0, -1]] += (1 - kernel.sum()) / 2
    return kernel


def ring_kernel(spread: complex, radius: float, period: int, length: int) -> Array:
    """The kernel along an axis that repeats after `period` points, resampled to `length`."""
    if math.isinf(radius):
        multiplier = np.exp(-spread * (2 * np.pi * np.fft.fftfreq(period)) ** 2 / 2)
    else:
        multiplier = ducc0.fft.c2c(wrap(line_kernel(spread, radius, int(radius) + 1), 0, period))
    kept = np.fft.ifftshift(np.arange(length) - length // 2)
    return ducc0.fft.c2c(multiplier[kept], forward=False, inorm=2)


def gaussian_multiplier(spread: complex, grid: Grid, shape: Shape) -> Array:
    """exp(−cτq²/2) on the Fourier mesh of a box of `shape` points."""
    frequencies = [np.fft.fftfreq(n) for n in shape]
    result = np.exp(-spread.real / 2 * grid.wave_numbers_squared(frequencies)).astype(complex)
    # Complex exponentials are slow, but the phase factors into those of two axes each.
    mesh, reciprocal = np.ix_(*frequencies), 2 * np.pi * np.linalg.inv(grid.steps).T
    for i, j in combinations_with_replacement(range(len(shape)), 2):
        if overlap := reciprocal[i] @ reciprocal[j] * (0.5 if i == j else 1):
            result *= np.exp(-1j * spread.imag * overlap * mesh[i] * mesh[j])
    return result


def oblique_kernel(spread: complex, grid: Grid, radius: float, shape: Shape, dtype: type) -> Array:
    """The kernel in a cell whose Gaussian does not factor, wrapped where it exceeds `shape`."""
    key = spread, grid.steps.tobytes(), radius, shape, dtype
    if (kernel := _oblique_kernels.get(key)) is None:
        _oblique_kernels[key] = kernel = _oblique_kernel(spread, grid, radius, shape).astype(dtype)
    return kernel


def _oblique_kernel(spread: complex, grid: Grid, radius: float, shape: Shape) -> Array:
    radii = radius / grid.plane_spacing
    # The images that this box brings in are far weaker than what the taper removes.
    box = tuple(ducc0.fft.good_size(int(2.6 * r) + 8) for r in radii)
    kernel = gaussian_multiplier(spread, grid, box)
    for axis, r in enumerate(radii):
        ducc0.fft.c2c(kernel, axes=(axis,), forward=False, inorm=2, out=kernel)
        kernel = kernel.take(np.arange(-int(r), int(r) + 1), axis)
    kernel = _tapered(kernel, reduce(np.multiply.outer, map(taper, radii)))
    for axis, length in enumerate(shape):
        if kernel.shape[axis] > length:
            kernel = np.fft.fftshift(wrap(kernel, axis, length), axis)
    return kernel


def wrap(kernel: Array, axis: int, length: int) -> Array:
    """Lay a centred kernel round a ring of `length` points, with offset zero first."""
    taps = np.moveaxis(kernel, axis, 0)
    ring = np.zeros((length, *taps.shape[1:]), kernel.dtype)
    for start in range(0, len(taps), length):
        turn = taps[start : start + length]
        ring[(np.arange(len(turn)) - len(taps) // 2) % length] += turn
    return np.moveaxis(ring, 0, axis)


def _tapered(kernel: Array, window: Array) -> Array:
    """What the window takes away is spread under it again, which keeps the uniform gas exact."""
    kernel = kernel * window
    return kernel + (1 - kernel.sum()) * window / window.sum()
