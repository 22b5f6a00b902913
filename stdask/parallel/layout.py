"""How a grid is cut into chunks."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise, product

from stdask.arrays import Region, Shape


@dataclass(frozen=True)
class Layout:
    """The lengths of the chunks along each axis, as in Dask. Chunks are numbered in C order."""

    chunks: tuple[tuple[int, ...], ...]
    blocks: "Layout | None" = field(default=None, compare=False)
    """A coarser layout for the solver, whose chunks are shared by threads to need fewer halos."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Layout, (self.chunks, self.blocks)  # without the cached regions

    @classmethod
    def regular(cls, shape: Shape, chunk: Sequence[int]) -> "Layout":
        """Chunks of one shape, with a shorter last one where it does not divide the grid."""
        return cls(
            tuple(
                tuple(min(size, length - start) for start in range(0, length, size))
                for length, size in zip(shape, chunk, strict=True)
            )
        )

    @classmethod
    def whole(cls, shape: Shape) -> "Layout":
        return cls.regular(shape, shape)

    @cached_property
    def edges(self) -> list[list[int]]:
        return [[0, *accumulate(lengths)] for lengths in self.chunks]

    @property
    def shape(self) -> Shape:
        return tuple(edges[-1] for edges in self.edges)

    @cached_property
    def counts(self) -> Shape:
        return tuple(map(len, self.chunks))

    @property
    def largest_chunk(self) -> Shape:
        return tuple(map(max, self.chunks))

    def __len__(self) -> int:
        return math.prod(self.counts)

    @cached_property
    def regions(self) -> list[Region]:
        return list(product(*([slice(*pair) for pair in pairwise(e)] for e in self.edges)))

    def region(self, number: int) -> Region:
        axes = zip(self.edges, position_of(number, self.counts), strict=True)
        return tuple(slice(edges[at], edges[at + 1]) for edges, at in axes)

    def home(self, number: int) -> float:
        """Where a chunk lives, from 0 (first worker) to 1 (last), the same for every field."""
        return (number + 0.500001) / len(self)  # so that rounding agrees with `owner`

    def owner(self, number: int, workers: int) -> int:
        return (2 * number + 1) * workers // (2 * len(self))

    def share(self, worker: int, workers: int) -> range:
        """The chunks whose `owner` this worker is."""
        first, end = (
            -((workers - 2 * len(self) * w) // (2 * workers)) for w in (worker, worker + 1)
        )
        return range(first, end)

    def with_axis(self, axis: int, lengths: tuple[int, ...]) -> "Layout":
        return Layout((*self.chunks[:axis], lengths, *self.chunks[axis + 1 :]))

    def scaled_to(self, shape: Shape) -> "Layout":
        """A layout for another shape, with as many chunks along each axis as far as they fit."""
        return Layout(tuple(map(split_evenly, shape, self.counts)))

    def segments(self, axis: int, window: slice) -> Iterator[tuple[int, slice]]:
        """The chunks that a window crosses, and the part of each. The window may wrap round."""
        edges, position = self.edges[axis], window.start
        while position < window.stop:
            point = position % edges[-1]
            chunk = bisect_right(edges, point) - 1
            length = min(edges[chunk + 1] - point, window.stop - position)
            yield chunk, slice(point - edges[chunk], point - edges[chunk] + length)
            position += length

    def pencils(self, axis: int, count: int) -> "Layout":
        """A layout of whole lines along `axis`, cut across them into up to `count` chunks."""
        merged = self.with_axis(axis, (self.shape[axis],))
        others = [other for other in range(len(self.chunks)) if other != axis]
        if merged == self or not others:
            return merged
        cut = max(others, key=lambda other: self.largest_chunk[other])
        parts = max(1, count // len(merged))
        lengths = (part for length in self.chunks[cut] for part in split_evenly(length, parts))
        return merged.with_axis(cut, tuple(lengths))


def number_of(position: Sequence[int], counts: Shape) -> int:
    number = 0
    for at, count in zip(position, counts, strict=True):
        number = number * count + at
    return number


def position_of(number: int, counts: Shape) -> Shape:
    position = []
    for count in reversed(counts):
        number, at = divmod(number, count)
        position.append(at)
    return tuple(reversed(position))


def split_evenly(length: int, parts: int) -> tuple[int, ...]:
    size, longer = divmod(length, min(parts, length))
    return (size + 1,) * longer + (size,) * (min(parts, length) - longer)
