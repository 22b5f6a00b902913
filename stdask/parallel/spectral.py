"""Fourier transforms of chunked fields, one axis at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import ducc0
import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.parallel.field import Field, Own
from stdask.parallel.layout import Layout, split_evenly
from stdask.parallel.threads import in_blocks, threads_for
from stdask.system.grid import Grid

_CACHE_POINTS = 1 << 16  # points transformed at once: 1 MiB of complex numbers, to fit the cache
# The most chunks that are transposed into slabs. More would trade too many pieces, and use pencils.
_MOST_SLABS = 64


def pencil_count(layout: Layout) -> int:
    """How many tasks share a transform.

    One task per chunk would cut the field into more pieces per chunk the more chunks there are.
    With this many, the number of pieces stays linear in the number of chunks.
    """
    rows = len(layout) ** (1 - 1 / len(layout.shape))
    return min(len(layout), max(64, round(4 * rows)))


def along_axis(
    field: Field, axis: int, length: int, count: int, function: Callable[..., Array], *extra: Any
) -> Field:
    """Regroup into about `count` chunks of whole lines along `axis`, and transform each line.

    Each block becomes `function(block, axis, length, *extra, threads)`, with lines of `length`.
    """
    pencils = field.regroup(field.layout.pencils(axis, count))
    layout = pencils.layout.with_axis(axis, (length,))
    return Field(layout, function, pencils, axis, length, *extra, Own.THREADS)


def interpolated(array: Array, axis: int, length: int, threads: int = 1) -> Array:
    """Fourier interpolation along one axis."""
    if length == array.shape[axis]:
        return array
    out = np.empty((*array.shape[:axis], length, *array.shape[axis + 1 :]), array.dtype)
    identity = np.eye(1, array.shape[axis], dtype=array.dtype)[0]
    return ducc0.fft.convolve_axis(array, out, axis, identity, threads)


def resampled(array: Array, shape: Shape) -> Array:
    """A periodic function on another mesh, by Fourier interpolation."""
    for axis, length in enumerate(shape):
        array = interpolated(array, axis, length)
    return array


def point_weights(shape: Shape, place: Array) -> Array:
    """The weight of each grid point in the Fourier interpolation at `place`, given in steps."""
    waves = (np.exp(-2j * np.pi * x * np.fft.fftfreq(n)) for n, x in zip(shape, place, strict=True))
    return reduce(np.multiply.outer, (np.fft.ifft(wave).real for wave in waves))


def resample(field: Field, shape: Shape) -> Field:
    """Fourier interpolation onto `shape` points."""
    count, axes = pencil_count(field.layout), range(len(shape))
    # The large array meets the last axis, which is the fastest and the least often cut.
    for axis in reversed(axes) if np.prod(shape) < np.prod(field.layout.shape) else axes:
        field = along_axis(field, axis, shape[axis], count, interpolated)
    return field


@dataclass(frozen=True, eq=False)
class GridSpectrum:
    """The Fourier space in which fields of one layout are convolved.

    The box is doubled along each open axis, so that no point meets an image.
    """

    grid: Grid
    field_layout: Layout

    @cached_property
    def box(self) -> Shape:
        return tuple(
            length if periodic else 2 * ducc0.fft.good_size(length, True)
            for length, periodic in zip(self.grid.shape, self.grid.pbc, strict=True)
        )

    @cached_property
    def shape(self) -> Shape:
        return (*self.box[:-1], self.box[-1] // 2 + 1)

    @cached_property
    def layout(self) -> Layout:
        """The layout that multipliers must have."""
        return self._pencils[-1].with_axis(0, self.shape[:1])

    @property
    def held_points(self) -> int:
        """The size of the periodic grid whose convolution would take as much memory as this one."""
        return math.prod(self.box)

    @property
    def transposed_bytes(self) -> int:
        """The bytes that a convolution's transposes move, there and back."""
        layout, total, size = self.field_layout, 0, 8
        for axis, pencils in zip(reversed(range(len(self.shape))), self._pencils, strict=True):
            total += 2 * size * math.prod(layout.shape) * (pencils != layout)
            layout, size = pencils.with_axis(axis, (self.shape[axis],)), 16
        return total

    @cached_property
    def _pencils(self) -> list[Layout]:
        """The layouts in which the axes are transformed, from the last axis to the first."""
        layout, count, result = self.field_layout, pencil_count(self.field_layout), []
        for axis in reversed(range(len(self.shape))):
            result.append(layout.pencils(axis, count))
            layout = result[-1].with_axis(axis, (self.shape[axis],))
        return result

    def frequencies(self, region: Region) -> list[Array]:
        """A region's frequencies on each axis, in cycles per point. The last has none below 0."""
        axes = [*map(np.fft.fftfreq, self.box[:-1]), np.fft.rfftfreq(self.box[-1])]
        return [axis[part] for axis, part in zip(axes, region, strict=True)]

    def wave_numbers_squared(self, region: Region) -> Array:
        return self.grid.wave_numbers_squared(self.frequencies(region))

    def multiplier(self, kernel: Callable[..., Array], *extra: Any, dtype: Any = float) -> Field:
        """The field of `kernel(q², *extra)`, in the chunks of `layout`."""
        return Field.generate(self.layout, _multiplier, self, dtype, kernel, *extra)

    def transform(self, field: Field) -> Field:
        """The Fourier transform Σ_r f(r) exp(−iq·r), in the chunks of `layout`."""
        count, field = pencil_count(self.field_layout), field.regroup(self.field_layout)
        for axis in reversed(range(self.grid.dimension)):
            field = along_axis(field, axis, self.shape[axis], count, _forward, self.box[axis])
        return field

    def convolve(self, field: Field, multiplier: Field) -> Field:
        count, last = pencil_count(self.field_layout), self.grid.dimension - 1
        field, shape = field.regroup(self.field_layout), self.grid.shape
        if last == 0:
            waves = self.transform(field).map(np.multiply, multiplier)
            return along_axis(waves, 0, shape[0], 1, _backward, self.box[0]).regroup(field.layout)
        for axis in range(last, 0, -1):
            field = along_axis(field, axis, self.shape[axis], count, _forward, self.box[axis])
        field = field.regroup(field.layout.pencils(0, count))
        field = Field(field.layout, _filter_first_axis, field, multiplier, Own.THREADS)
        for axis in range(1, last + 1):
            field = along_axis(field, axis, shape[axis], count, _backward, self.box[axis])
        return field.regroup(self.field_layout)

    def transform_even(self, function: Callable[[Array], Array]) -> Field:
        """The multiplier of a kernel `function(distance)` in an open, orthogonal box."""
        octant = tuple(length // 2 + 1 for length in self.box)
        layout = Layout.regular(octant, [n + 1 for n in self.field_layout.largest_chunk])
        field = Field.generate(layout, _sample_kernel, self.grid, function)
        for axis in reversed(range(len(octant))):
            field = along_axis(field, axis, self.shape[axis], pencil_count(layout), _cosine_lines)
        return field.regroup(self.layout)


class OctantSpectrum(GridSpectrum):
    """The Fourier space of an open box in 3D. Kernels are even, so one octant of each is held.

    The first two axes are doubled for one plane at a time, so no array is much larger than a field.
    """

    @cached_property
    def shape(self) -> Shape:
        return tuple(length // 2 + 1 for length in self.box)

    @cached_property
    def layout(self) -> Layout:
        slabs = split_evenly(self.shape[2], len(self.field_layout))
        return Layout.whole(self.shape).with_axis(2, slabs)

    @property
    def held_points(self) -> int:
        return 3 * self.grid.size

    @property
    def transposed_bytes(self) -> int:
        counts, points = self.field_layout.counts, self.grid.size
        return 2 * points * (8 * (counts[2] > 1) + 16 * (max(counts) > 1))

    def frequencies(self, region: Region) -> list[Array]:
        return [np.fft.rfftfreq(n)[part] for n, part in zip(self.box, region, strict=True)]

    def convolve(self, field: Field, multiplier: Field) -> Field:
        count, shape, length = len(self.field_layout), self.grid.shape, self.box[2]
        field = field.regroup(self.field_layout)
        lines = along_axis(field, 2, self.shape[2], count, _by_plane, _forward, length)
        slabs = lines.regroup(Layout.whole(shape).with_axis(2, self.layout.chunks[2]))
        slabs = Field(slabs.layout, _filter_planes, slabs, multiplier, Own.THREADS)
        lines = slabs.regroup(lines.layout)
        field = along_axis(lines, 2, shape[2], count, _by_plane, _backward, length)
        return field.regroup(self.field_layout)


def spectrum_of(grid: Grid, layout: Layout) -> GridSpectrum:
    """The Fourier space in which a pair interaction on this grid is cheapest to convolve."""
    in_slabs = grid.dimension == 3 and not any(grid.pbc) and len(layout) <= _MOST_SLABS
    return (OctantSpectrum if in_slabs else GridSpectrum)(grid, layout)


def periodic_spectrum(grid: Grid, layout: Layout) -> GridSpectrum:
    """The Fourier space of the undoubled box, for fields that have died away at its open faces."""
    return GridSpectrum(replace(grid, pbc=(True,) * grid.dimension), layout)


def _multiplier(
    region: Region, spectrum: GridSpectrum, dtype: Any, kernel: Callable[..., Array], *extra: Any
) -> Array:
    return np.asarray(kernel(spectrum.wave_numbers_squared(region), *extra), dtype)


def _by_plane(
    block: Array, axis: int, length: int, transform: Callable[..., Array], box: int, threads: int
) -> Array:
    """A transform along the last axis, a few planes at a time so that their padding stays small."""
    result = np.empty((*block.shape[:2], length), transform(block[:1, :1], axis, length, box).dtype)

    def fill(some: slice) -> None:
        result[some] = transform(block[some], axis, length, box)

    at_once = max(1, _CACHE_POINTS // block[0].size)
    in_blocks(fill, len(block), at_once, threads_for(block.size, threads))
    return result


def _filter_planes(block: Array, octant: Array, threads: int) -> Array:
    """Convolve each plane of the first two axes, padded with zeros to the doubled box."""
    result, (rows, columns, count) = np.empty(block.shape, block.dtype), block.shape
    high, wide = (length - 1 for length in octant.shape[:2])

    def filter_some(some: slice) -> None:
        planes, factors = (np.moveaxis(array[..., some], 2, 0) for array in (block, octant))
        doubled, factors = np.zeros((len(planes), 2 * high, 2 * wide), block.dtype), factors.copy()
        filled = doubled[:, :rows]
        filled[..., :columns] = planes
        for part, axis in ((filled, 2), (doubled, 1)):
            ducc0.fft.c2c(part, axes=(axis,), out=part)
        upper, lower = doubled[:, : high + 1], doubled[:, :high:-1]
        for half, quadrant in ((upper, factors), (lower, factors[:, 1:-1])):
            half[..., : wide + 1] *= quadrant
            half[..., wide + 1 :] *= quadrant[..., -2:0:-1]
        for part, axis in ((doubled, 1), (filled, 2)):
            ducc0.fft.c2c(part, axes=(axis,), forward=False, inorm=2, out=part)
        result[..., some] = np.moveaxis(filled[..., :columns], 0, 2)

    # Take at least four planes at once, since their complex numbers share a cache line.
    at_once = max(4, _CACHE_POINTS // (4 * high * wide))
    in_blocks(filter_some, count, at_once, threads_for(block.size, threads))
    return result


def _forward(block: Array, axis: int, _length: int, box: int, threads: int = 1) -> Array:
    if box > block.shape[axis]:
        padded = np.zeros((*block.shape[:axis], box, *block.shape[axis + 1 :]), block.dtype)
        padded[(slice(None),) * axis + (slice(block.shape[axis]),)] = block
        block = padded
    transform = ducc0.fft.c2c if np.iscomplexobj(block) else ducc0.fft.r2c
    return transform(block, axes=(axis,), nthreads=threads)


def _backward(block: Array, axis: int, length: int, box: int, threads: int = 1) -> Array:
    transform = partial(ducc0.fft.c2r, lastsize=box) if axis == block.ndim - 1 else ducc0.fft.c2c
    block = transform(block, axes=(axis,), forward=False, inorm=2, nthreads=threads)
    return np.ascontiguousarray(block[(slice(None),) * axis + (slice(length),)])


def _filter_first_axis(block: Array, multiplier: Array, threads: int) -> Array:
    """Convolve along the first axis, a few lines at a time so that they stay in the cache."""
    result = np.empty(block.shape, block.dtype)
    lines, factors, out = (a.reshape(len(a), -1) for a in (block, multiplier, result))

    def filter_lines(some: slice) -> None:
        spectrum = _forward(lines[:, some], 0, len(factors), len(factors))
        spectrum *= factors[:, some]
        ducc0.fft.c2c(spectrum, axes=(0,), forward=False, inorm=2, out=spectrum)
        out[:, some] = spectrum[: len(lines)]

    threads = threads_for(factors.size, threads)
    in_blocks(filter_lines, lines.shape[1], max(8, _CACHE_POINTS // len(factors)), threads)
    return result


def _sample_kernel(region: Region, grid: Grid, function: Callable[[Array], Array]) -> Array:
    offsets = (h * np.arange(p.start, p.stop) for h, p in zip(grid.spacing, region, strict=True))
    return function(np.sqrt(sum(x**2 for x in np.ix_(*offsets)))) * grid.point_volume


def _cosine_lines(block: Array, axis: int, length: int, threads: int) -> Array:
    half = block.shape[axis] - 1
    mirrored = half - np.abs(half - np.arange(length))
    return ducc0.fft.dct(block, 1, axes=(axis,), nthreads=threads).take(mirrored, axis)
