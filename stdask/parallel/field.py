"""A function on the grid, as one deferred block per chunk.

Blocks are never changed in place: a task may run twice, and others may read its input.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total


@dataclass(frozen=True, eq=False)
class Field:
    """One scalar on a chunked grid. Its methods build deferred calls, and compute nothing."""

    layout: Layout
    blocks: list[Lazy]

    def __post_init__(self) -> None:
        # The same chunk of every field lives on the same worker, so that only halos travel.
        for number, block in enumerate(self.blocks):
            if block.home is None:
                block.home = (number + 0.5) / len(self.blocks)

    @classmethod
    def generate(cls, layout: Layout, function: Callable[..., Array], *arguments: Any) -> "Field":
        """Each block is `function(region, *arguments)`."""
        return cls(layout, [Lazy(function, region, *arguments) for region in layout.regions])

    @classmethod
    def from_array(cls, array: Array, layout: Layout) -> "Field":
        return cls(layout, [Lazy.holding(array[region]) for region in layout.regions])

    def map(self, function: Callable[..., Any], *arguments: Any) -> "Field":
        """Each block is `function(block, *arguments)`, with fields replaced by their own blocks."""
        columns = [self._column(argument) for argument in arguments]
        rows = zip(self.blocks, *columns, strict=True)
        return Field(self.layout, [Lazy(function, *row) for row in rows])

    def __getitem__(self, item: int) -> "Field":
        """One part of blocks that are tuples."""
        return Field(self.layout, [block[item] for block in self.blocks])

    def total(self) -> Lazy:
        """The sum over the chunks, of blocks that have been reduced to one shape."""
        return total(self.blocks)

    def window(self, region: Region) -> "Mosaic":
        """The points of any region, wrapping round the grid where it reaches beyond."""
        segments = [list(self.layout.segments(axis, part)) for axis, part in enumerate(region)]
        chunks, tiles = self.layout.chunks, []
        for crossing in product(*segments):
            number, whole = 0, True
            for lengths, (chunk, part) in zip(chunks, crossing, strict=True):
                number = number * len(lengths) + chunk
                whole &= part.stop - part.start == lengths[chunk]
            # Cutting is a task of its own so that only the cut travels between workers.
            block = self.blocks[number]
            tiles.append(block if whole else block[tuple(part for _, part in crossing)])
        lengths_by_axis = (tuple(part.stop - part.start for _, part in axis) for axis in segments)
        return Mosaic(Layout(tuple(lengths_by_axis)), tiles)

    def regroup(self, layout: Layout) -> "Field":
        if layout == self.layout:
            return self
        return Field(layout, [self.window(region).joined() for region in layout.regions])

    def gathered(self) -> Lazy:
        """The whole field as one array."""
        return Mosaic(self.layout, self.blocks).joined()

    def _column(self, argument: Any) -> Sequence[Any]:
        if isinstance(argument, Field):
            return argument.regroup(self.layout).blocks
        if isinstance(argument, list):
            columns = [self._column(item) for item in argument]
            return [[column[row] for column in columns] for row in range(len(self.blocks))]
        return [argument] * len(self.blocks)


Components = tuple[Field, ...]
"""A field of several components, all in one layout."""


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Deferred tiles that make up one array."""

    layout: Layout
    tiles: list[Lazy]

    def joined(self) -> Lazy:
        return self.tiles[0] if len(self.tiles) == 1 else Lazy(join, self.layout, self.tiles)


def join(layout: Layout, tiles: Sequence[Array]) -> Array:
    if len(tiles) == 1:
        return tiles[0]
    array = np.empty(layout.shape, tiles[0].dtype)
    for region, tile in zip(layout.regions, tiles, strict=True):
        array[region] = tile
    return array


def dot(first: Array, second: Array) -> float:
    """Σ first · second. Lines add up in double precision, whatever the blocks' own."""
    rows = np.vecdot(*(np.reshape(block, (-1, block.shape[-1])) for block in (first, second)))
    return float(rows.sum(dtype=float))


def integral(first: Sequence[Field], second: Sequence[Field], point_volume: float) -> Lazy:
    """∫ first · second, summed over their components."""
    return first[0].map(_integral, [*first[1:]], [*second], point_volume).total()


def _integral(block: Array, others: list[Array], second: list[Array], volume: float) -> float:
    return volume * sum(map(dot, [block, *others], second))


def scaled_to(fields: Components, wanted: float) -> Components:
    """All times the factor that gives the first this sum."""
    present = fields[0].map(np.sum).total()
    return tuple(one.map(_scaled, wanted, present) for one in fields)


def _scaled(block: Array, wanted: float, present: float) -> Array:
    # A grid may miss a very small cloud altogether.
    return block * (wanted / present) if present > 0 else block
