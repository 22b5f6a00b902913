"""The kernels of the Gaussian convolutions G_c, tapered to end at the halo.

A kernel is defined by its values on the grid, so every block sees the same one, however the
grid is cut. The argument `spread` is the complex variance cτ.
"""

import math
from functools import lru_cache, reduce
from itertools import product

import ducc0
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from zict import LRU

from stdask.arrays import Array, Shape
from stdask.parallel.halo import Span
from stdask.system.grid import Grid

# The taper is ½ erfc(steepness (r/R − middle)). It falls late: range matters more than smoothness.
_TAPER_MIDDLE, _TAPER_STEEPNESS = 0.8, 7
_erfc = np.vectorize(math.erfc)
# A cache of 200 MB: in a small cell, making an oblique kernel takes far longer than using it.
_oblique_kernels: LRU[object, Array] = LRU(200e6, {}, weight=lambda _, kernel: kernel.nbytes)


@lru_cache
def taper(radius: float) -> Array:
    """A window over the offsets within `radius` points, flat inside and falling at the rim."""
    offsets = np.arange(-int(radius), int(radius) + 1)
    return _erfc(_TAPER_STEEPNESS * (np.abs(offsets) / radius - _TAPER_MIDDLE)) / 2


@lru_cache(maxsize=8192)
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
        kernel = _normalized(kernel * taper(radius), taper(radius))
    if reach >= limit:
        kernel = kernel[reach - limit : reach + limit + 1]
        kernel[[0, -1]] += (1 - kernel.sum()) / 2
    return kernel


@lru_cache(maxsize=512)
def ring_kernel(spread: complex, radius: float, period: int, length: int) -> Array:
    """The kernel along an axis that repeats after `period` points, resampled to `length`."""
    if math.isinf(radius):
        multiplier = np.exp(-spread * (2 * np.pi * np.fft.fftfreq(period)) ** 2 / 2)
    else:
        multiplier = ducc0.fft.c2c(wrap(line_kernel(spread, radius, int(radius) + 1), 0, period))
    kept = np.fft.ifftshift(np.arange(length) - length // 2)
    return ducc0.fft.c2c(multiplier[kept], forward=False, inorm=2)


def kernel_matrix(spread: complex, radius: float, span: Span, dtype: np.dtype) -> Array:
    """The matrix that takes all points of an axis to their convolution at those of `span`."""
    rows, last = np.arange(span.start, span.stop), span.length - 1
    offsets = np.arange(span.stop - 1, span.start - last - 1, -1)
    if span.wraps:
        ring = wrap(line_kernel(spread, radius, int(radius) + 1), 0, span.length)
        return _toeplitz(ring[offsets % span.length].astype(dtype), span.length)
    reach = span.reach(radius)
    kernel, middle = np.pad(line_kernel(spread, radius, reach), 1), reach + 1
    matrix = _toeplitz(kernel.take(middle + offsets, mode="clip").astype(dtype), span.length)
    # The first and the last point also stand for all beyond them.
    running = np.cumsum(kernel)
    matrix[:, 0] += 1 - running.take(middle + rows, mode="clip")
    matrix[:, -1] += running.take(middle + rows - last - 1, mode="clip")
    return matrix


def _toeplitz(diagonals: Array, columns: int) -> Array:
    return sliding_window_view(diagonals, columns)[::-1].copy()


def gaussian_multiplier(spread: complex, grid: Grid, shape: Shape) -> Array:
    """exp(−cτq²/2) on the Fourier mesh of a box of `shape` points."""
    mesh = np.ix_(*map(np.fft.fftfreq, shape))
    reciprocal = 2 * np.pi * np.linalg.inv(grid.steps).T
    # Complex exponentials are slow, but q²/2 is a sum of terms that each span two axes at most.
    terms: dict[tuple[int, int], Array] = {}
    for i, j in product(range(len(shape)), repeat=2):
        axes = (max(i - 1, 0), max(i, 1)) if i == j else (min(i, j), max(i, j))
        terms[axes] = terms.get(axes, 0) + reciprocal[i] @ reciprocal[j] / 2 * mesh[i] * mesh[j]
    exponents = (-spread.real * term for term in terms.values())
    result = np.exp(reduce(np.add, exponents)).astype(complex)
    for term in terms.values():
        result *= np.exp(-1j * spread.imag * term)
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
    box = tuple(int(2.6 * r) + 8 for r in radii)
    kernel, windows = gaussian_multiplier(spread, grid, box), []
    for r, points, length in zip(radii, box, shape, strict=True):
        # One matrix transforms, tapers and wraps an axis, and leaves far fewer points.
        phases = 2j * np.pi * np.outer(np.arange(-int(r), int(r) + 1), np.fft.fftfreq(points))
        matrix = taper(r)[:, None] * np.exp(phases) / points
        if len(matrix) > length:
            matrix = np.fft.fftshift(wrap(matrix, 0, length), 0)
        kernel = np.tensordot(kernel, matrix, (0, 1))
        windows.append(matrix[:, 0].real)
    return _normalized(kernel, reduce(np.multiply.outer, windows))


def wrap(kernel: Array, axis: int, length: int) -> Array:
    """A centred kernel, summed over its periodic images on `length` points, offset zero first."""
    taps = np.moveaxis(kernel, axis, 0)
    ring = np.zeros((length, *taps.shape[1:]), kernel.dtype)
    for start in range(0, len(taps), length):
        turn = taps[start : start + length]
        ring[(np.arange(len(turn)) - len(taps) // 2) % length] += turn
    return np.moveaxis(ring, 0, axis)


def _normalized(kernel: Array, window: Array) -> Array:
    """The kernel plus the multiple of the window that makes its sum 1, as a uniform gas needs."""
    return kernel + (1 - kernel.sum()) * window / window.sum()
