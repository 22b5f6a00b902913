"""A function on the grid, as one deferred call that stands for a block in every chunk.

A field holds nothing for each chunk, so describing an iteration takes the same time on any grid.
Blocks are never changed in place: a task may run twice, and others may read its input.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import reduce
from typing import Any

import numpy as np

from stdask.arrays import Array, Region
from stdask.compiled import compiled
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, new_key
from stdask.parallel.tiles import Mosaic, Tiling, Windows, tiling

# From here on a compiled sum, which is three times as fast, is worth loading.
_MANY_POINTS, _LINE = 1 << 19, 4096


class Own(Enum):
    """Arguments that each block replaces by its own."""

    REGION = "region"
    THREADS = "threads"
    """Its team's; or else those that would be idle, where chunks are fewer than cores."""


class Field:
    """One scalar on a chunked grid. Its methods build deferred calls, and compute nothing.

    Each block is `function(*arguments)`. There a field of as many chunks stands for its own block,
    a `Lazy` for its value and `Tiles` for a `Mosaic`, also within lists. With `team`, so many
    threads share each block, and a worker runs fewer at once.
    """

    def __init__(
        self, layout: Layout, function: Callable[..., Any] | None, *arguments: Any, team: int = 0
    ) -> None:
        self.layout, self.function, self.arguments, self.team = layout, function, arguments, team
        self.key = new_key(function)
        self.listed: Sequence[Lazy] = ()
        """The blocks, if they were given one by one."""
        self.kept: Mapping[int, Any] | None = None

    @classmethod
    def generate(cls, layout: Layout, function: Callable[..., Array], *arguments: Any) -> "Field":
        """Each block is `function(region, *arguments)`."""
        return cls(layout, function, Own.REGION, *arguments)

    @classmethod
    def of_blocks(cls, layout: Layout, blocks: Sequence[Lazy]) -> "Field":
        for number, block in enumerate(blocks):
            if block.home is None:
                block.home = layout.home(number)
        result = cls(layout, None)
        result.listed = blocks
        return result

    @classmethod
    def from_array(cls, array: Array, layout: Layout) -> "Field":
        return cls.of_blocks(layout, [Lazy.holding(array[region]) for region in layout.regions])

    @property
    def is_kept(self) -> bool:
        return self.kept is not None

    def keep(self, blocks: Mapping[int, Any]) -> None:
        """Stand for these results, by their chunks' numbers, and let go of all that led to them."""
        self.function, self.arguments, self.listed, self.kept = None, (), (), blocks

    def map(self, function: Callable[..., Any], *arguments: Any) -> "Field":
        """Each block is `function(block, *arguments)`. Other fields are cut like this one."""
        return Field(self.layout, function, self, *map(self._aligned, arguments))

    def __getitem__(self, item: int) -> "Field":
        """One part of blocks that are tuples."""
        return self.map(operator.getitem, item)

    @property
    def blocks(self) -> list[Lazy]:
        """A call for each chunk. Unlike all else here, this costs the driver some time for each."""
        return [Block(self, number) for number in range(len(self.layout))]

    def fold(self, combine: Callable[[Any, Any], Any]) -> Lazy:
        """Combine the blocks in a fixed order, so that rounding never depends on timing."""
        return Reduction(combine, self)

    def total(self) -> Lazy:
        """The sum over the chunks, of blocks that have been reduced to one shape."""
        return self.fold(operator.add)

    def window(self, region: Region) -> Lazy:
        """The points of any region, wrapping round the grid where it reaches beyond."""
        windows = Windows.single(region)
        tiles = list(tiling(self.layout, windows).into(0))
        parts = [Block(self, tile.source, tile.part) for tile in tiles]
        if len(parts) == 1:
            return parts[0]
        return Lazy(_joined, windows.layout.shape, tuple(tile.place for tile in tiles), parts)

    def windows(self, windows: Windows, layout: Layout | None = None) -> "Field":
        """A field whose blocks are these windows, taken as the chunks of `layout` if given."""
        tiles = Tiles(self, self.layout, windows)
        return Field(layout or windows.layout, Mosaic.joined, tiles, Own.THREADS)

    def regroup(self, layout: Layout) -> "Field":
        return self if layout == self.layout else self.windows(Windows.of(layout), layout)

    def added_into(self, layout: Layout, places: Windows) -> "Field":
        """The sum of blocks that are patches at these places of another grid."""
        return Field(layout, Mosaic.summed, Tiles(self, layout, places, to_windows=False))

    def gathered(self) -> Lazy:
        """The whole field as one array."""
        return self.window(tuple(slice(0, length) for length in self.layout.shape))

    def _aligned(self, argument: Any) -> Any:
        if isinstance(argument, list):
            return list(map(self._aligned, argument))
        return argument.regroup(self.layout) if isinstance(argument, Field) else argument


Node = Field | Lazy


@dataclass(eq=False)
class Tiles:
    """An argument that gives each block parts of the blocks of `source`."""

    source: Field
    layout: Layout
    windows: Windows
    to_windows: bool = True
    key: Any = field(default_factory=lambda: new_key(Tiles))
    received: dict[tuple[int, ...], Any] = field(default_factory=dict)
    """Under MPI, those that came from other workers, and the seconds that it took."""
    seconds: float = 0.0

    @property
    def tiling(self) -> Tiling:
        return tiling(self.layout, self.windows, self.to_windows)


class Block(Lazy):
    """The block of one chunk of a field, or a part of it. It is cut where it lies."""

    __slots__ = ()

    def __init__(self, field: Field, number: int, part: Region | None = None) -> None:
        super().__init__(operator.getitem, field, number, part)
        self.home = field.layout.home(number)


class Reduction(Lazy):
    """All blocks of a field, combined into one value."""

    __slots__ = ()

    def __init__(self, combine: Callable[[Any, Any], Any], field: Field) -> None:
        super().__init__(reduce, combine, field)
        self.home = 0.0


def _joined(shape: tuple[int, ...], places: Sequence[Region], tiles: list[Array]) -> Array:
    return Mosaic(shape, places, tiles).joined()


def dot(first: Array, second: Array) -> float:
    """Σ first · second. Lines add up in double precision, whatever the blocks' own."""
    if first.size >= _MANY_POINTS and first.flags.c_contiguous and second.flags.c_contiguous:
        return _long_dot(np.asarray(first).ravel(), np.asarray(second).ravel())
    rows = np.vecdot(*(np.reshape(block, (-1, block.shape[-1])) for block in (first, second)))
    return float(rows.sum(dtype=float))


@compiled(fastmath=True)
def _long_dot(first: Array, second: Array) -> float:
    total = 0.0
    for start in range(0, len(first), _LINE):
        one, other, line = first[start : start + _LINE], second[start : start + _LINE], 0.0
        for index in range(len(one)):
            line += np.float64(one[index]) * np.float64(other[index])
        total += line
    return total


def integral(first: Sequence[Field], second: Sequence[Field], point_volume: float) -> Lazy:
    """∫ first · second, summed over their components."""
    return first[0].map(_integral, [*first[1:]], [*second], point_volume).total()


def _integral(block: Array, others: list[Array], second: list[Array], volume: float) -> float:
    return volume * sum(map(dot, [block, *others], second))


def scaled_to(fields: Sequence[Field], wanted: float) -> tuple[Field, ...]:
    """All times the factor that gives the first this sum."""
    present = fields[0].map(np.sum).total()
    return tuple(one.map(_scaled, wanted, present) for one in fields)


def _scaled(block: Array, wanted: float, present: float) -> Array:
    # A grid may miss a very small cloud altogether.
    return block * (wanted / present) if present > 0 else block
