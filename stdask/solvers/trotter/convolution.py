"""The convolution G_c, whose Fourier multiplier is exp(−cτq²/2), on one block and its halo."""

import math
from dataclasses import dataclass

import ducc0
import numpy as np

from stdask.arrays import Array, Shape
from stdask.parallel.halo import Span
from stdask.parallel.threads import in_slabs
from stdask.solvers.trotter import kernels
from stdask.solvers.trotter.sampling import Sampling, along_axes
from stdask.system.grid import Grid


class WorkArrays:
    """Two buffers that all time nodes reuse, which spares the page faults of new arrays."""

    def __init__(self, dtype: type) -> None:
        self.dtype = dtype
        self._buffers: list[Array] = [np.empty(0, dtype), np.empty(0, dtype)]
        self._arrays = list(self._buffers)

    def other_than(self, array: Array, shape: Shape) -> Array:
        """A work array of this shape that does not overlap `array`."""
        slot = int(np.may_share_memory(array, self._buffers[0]))
        if self._buffers[slot].size < math.prod(shape):
            self._buffers[slot] = np.empty(math.prod(shape), self.dtype)
        self._arrays[slot] = self._buffers[slot][: math.prod(shape)].reshape(shape)
        return self._arrays[slot]

    def lengthened(self, part: Array, axis: int, length: int) -> Array | None:
        """A view of a work array, extended to `length` along an axis; None if it has no room."""
        for array in self._arrays:
            if np.may_share_memory(part, array) and part.strides == array.strides:
                offset = (part.ctypes.data - array.ctypes.data) // array.itemsize
                corner, shape = np.unravel_index(offset, array.shape), _resized(part, axis, length)
                result = array[tuple(map(slice, corner, np.add(corner, shape)))]
                return result if result.shape == shape else None
        return None

    def holds(self, array: Array) -> bool:
        return any(np.may_share_memory(array, buffer) for buffer in self._buffers)

    def writable(self, array: Array) -> Array:
        """An array for a pointwise function of `array`: itself, if it is a work array."""
        return array if self.holds(array) else self.other_than(array, array.shape)


@dataclass(frozen=True, eq=False)
class Convolution:
    """G_c by FFT, with its kernel ending at `radius` bohr, evaluated at the points of `spans`.

    It is called with the complex variance cτ. The next use of `scratch` overwrites the result.
    """

    grid: Grid
    radius: float
    spans: tuple[Span, ...]
    periods: Shape
    """The number of points to which each axis that wraps is resampled."""
    scratch: WorkArrays
    threads: int

    def __call__(self, array: Array, spread: complex) -> Array:
        if not spread:
            return select(array, self.spans)
        if not self.grid.orthogonal:
            return self._all_axes(array, spread)
        # Axes that shrink go first and those that grow go last, to keep the arrays small.
        # Among equals the last goes first: it is the fastest, and meets the largest array.
        growth = [
            (period if span.wraps else span.stop - span.start) / length
            for span, period, length in zip(self.spans, self.periods, array.shape, strict=True)
        ]
        if self.spans[-1].wraps and not self.scratch.holds(array):
            growth[-1] = 0  # only the first step writes elsewhere, which this axis does fastest
        for axis in sorted(range(array.ndim), key=lambda axis: (growth[axis], -axis)):
            array = self._one_axis(array, axis, spread / self.grid.spacing[axis] ** 2)
        return array

    def _one_axis(self, array: Array, axis: int, spread: complex) -> Array:
        span, radius = self.spans[axis], self.radius / self.grid.spacing[axis]
        first, points = span.start, span.stop - span.start
        if not span.wraps:
            first = span.reach(radius)
            out = array = self._continued(array, axis, span.widened(first))
            ring = kernels.wrap(kernels.line_kernel(spread, radius, first), 0, out.shape[axis])
        else:
            ring = kernels.ring_kernel(spread, radius, span.length, array.shape[axis])
            if self.scratch.holds(array):
                out = _along(array, axis, 0, self.periods[axis])
            else:
                out = self._roomy(array, _resized(array, axis, self.periods[axis]))
        ducc0.fft.convolve_axis(array, out, axis, ring.astype(out.dtype), self.threads)
        return _along(out, axis, first, first + points)

    def _all_axes(self, array: Array, spread: complex) -> Array:
        wanted = []
        for axis, span in enumerate(self.spans):
            first = span.start
            if not span.wraps:
                radius = self.radius / self.grid.plane_spacing[axis]
                first = span.reach(radius) if math.isinf(radius) else int(radius)
                array = self._continued(array, axis, span.widened(first))
            wanted.append(slice(first, first + span.stop - span.start))
        out = self.scratch.writable(array)
        ducc0.fft.c2c(array, out=out, nthreads=self.threads)
        out *= self._multiplier(spread, out.shape)
        ducc0.fft.c2c(out, out=out, forward=False, inorm=2, nthreads=self.threads)
        return out[tuple(wanted)]

    def _multiplier(self, spread: complex, shape: Shape) -> Array:
        if math.isinf(self.radius):
            return kernels.gaussian_multiplier(spread, self.grid, shape)
        multiplier = kernels.oblique_kernel(
            spread, self.grid, self.radius, shape, self.scratch.dtype
        )
        for axis, length in enumerate(shape):
            ring = kernels.wrap(multiplier, axis, length)
            multiplier = ducc0.fft.c2c(ring, axes=(axis,), out=ring, nthreads=self.threads)
        return multiplier

    def _continued(self, array: Array, axis: int, span: Span) -> Array:
        """The span's values, continued with those at the edge, up to a fast FFT length."""
        length = ducc0.fft.good_size(span.stop - span.start)
        low, high = max(span.start, 0), min(span.stop, span.length)
        if low == span.start:
            out = self.scratch.lengthened(_along(array, axis, low, high), axis, length)
            if out is not None:
                np.copyto(
                    _along(out, axis, high - low, length), _along(array, axis, high - 1, high)
                )
                return out
        out = self._roomy(array, _resized(array, axis, length))
        parts = np.split(out, [low - span.start, high - span.start], axis)
        for part, ends in zip(parts, ((low, low + 1), (low, high), (high - 1, high)), strict=True):
            source = np.broadcast_to(_along(array, axis, *ends), part.shape)
            in_slabs(self.threads, np.copyto, part, source)
        return out

    def _roomy(self, source: Array, shape: Shape) -> Array:
        """A work array apart from `source`, with room to pad each axis later without a copy."""
        axes = zip(shape, self.spans, strict=True)
        roomy = tuple(n if span.wraps else ducc0.fft.good_size(n) for n, span in axes)
        return self.scratch.other_than(source, roomy)[tuple(map(slice, shape))]


@dataclass(frozen=True, eq=False)
class SampledConvolution:
    """G_c on an orthogonal grid, as one matrix for each axis, which gives samples of the result."""

    grid: Grid
    radius: float
    spans: tuple[Span, ...]
    given: tuple[Sampling, ...]
    """The sampling of the argument along each axis; empty if the argument is on the grid."""
    wanted: tuple[Sampling, ...]
    threads: int

    def __call__(self, array: Array, spread: complex) -> Array:
        if not spread:
            return select(array, self.spans)  # nothing is smoothed, so the samples are the points
        matrices = [self._matrix(axis, spread, array.dtype) for axis in range(array.ndim)]
        return along_axes(matrices, array, self.threads)

    def _matrix(self, axis: int, spread: complex, dtype: np.dtype) -> Array:
        step, real = self.grid.spacing[axis], np.finfo(dtype).dtype
        matrix = kernels.kernel_matrix(
            spread / step**2, self.radius / step, self.spans[axis], dtype
        )
        # A real matrix acts on real and imaginary parts alike, at half the cost.
        matrix = (self.wanted[axis].restrict.astype(real) @ matrix.view(real)).view(dtype)
        return matrix @ self.given[axis].prolong.astype(dtype) if self.given else matrix


def select(array: Array, spans: tuple[Span, ...]) -> Array:
    """The values at the points of `spans`; beyond an open boundary, those at the edge."""
    inside = array[tuple(slice(max(span.start, 0), span.stop) for span in spans)]
    beyond = [(max(-span.start, 0), max(span.stop - span.length, 0)) for span in spans]
    return np.pad(inside, beyond, mode="edge") if np.any(beyond) else inside


def _resized(array: Array, axis: int, length: int) -> Shape:
    return (*array.shape[:axis], length, *array.shape[axis + 1 :])


def _along(array: Array, axis: int, start: int, stop: int) -> Array:
    return array[(slice(None),) * axis + (slice(start, stop),)]
