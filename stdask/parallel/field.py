"""A function on the grid, as one deferred call that gives an array, or block, for each chunk.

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

# For blocks of this many points, a compiled dot product, three times as fast, is worth loading.
_MANY_POINTS = 1 << 19
_LINE = 4096  # points in each partial sum of that product, so that rounding errors stay small


class Own(Enum):
    """Placeholders among a field's arguments: each block gets its own region, or its threads."""

    REGION = "region"
    THREADS = "threads"
    """The threads for a block: the field's `team`, or else its share of the idle cores."""


class Field:
    """One scalar on a chunked grid. Its methods build deferred calls, and compute nothing.

    Each block is `function(*arguments)`. Among the arguments, and in lists there, a field of as
    many chunks becomes its matching block, a `Lazy` its value, and `Tiles` a `Mosaic`. If `team` is
    given, that many threads share each block, and a worker runs fewer blocks at once.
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
        """Replace the call by its computed blocks, keyed by chunk number, and drop its inputs."""
        self.function, self.arguments, self.listed, self.kept = None, (), (), blocks

    def map(self, function: Callable[..., Any], *arguments: Any) -> "Field":
        """Each block is `function(block, *arguments)`. Other fields are cut like this one."""
        return Field(self.layout, function, self, *map(self._aligned, arguments))

    def __getitem__(self, item: int) -> "Field":
        """The field of one item of each block, where the blocks are tuples."""
        return self.map(operator.getitem, item)

    @property
    def blocks(self) -> list[Lazy]:
        """A call for each chunk. Unlike the other methods, this takes time for every chunk."""
        return [FieldBlock(self, number) for number in range(len(self.layout))]

    def fold(self, combine: Callable[[Any, Any], Any]) -> Lazy:
        """Combine the blocks in a fixed order, so that rounding never depends on timing."""
        return Reduction(combine, self)

    def total(self) -> Lazy:
        """The sum of all blocks, which must be numbers or arrays of one shape."""
        return self.fold(operator.add)

    def window(self, region: Region) -> Lazy:
        """The points of any region, wrapping round the grid where it reaches beyond."""
        windows = Windows.single(region)
        tiles = list(tiling(self.layout, windows).into(0))
        parts = [FieldBlock(self, tile.source, tile.part) for tile in tiles]
        if len(parts) == 1:
            return parts[0]
        return Lazy(_joined, windows.layout.shape, tuple(tile.place for tile in tiles), parts)

    def windows(self, windows: Windows, layout: Layout | None = None) -> "Field":
        """A field with a block for each window of this one. `layout` may relabel their chunks."""
        tiles = Tiles(self, self.layout, windows)
        return Field(layout or windows.layout, Mosaic.joined, tiles, Own.THREADS)

    def regroup(self, layout: Layout) -> "Field":
        return self if layout == self.layout else self.windows(Windows.of(layout), layout)

    def added_into(self, layout: Layout, places: Windows) -> "Field":
        """Add the blocks, as patches at `places`, onto a grid of another layout."""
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
    """An argument of a `Field` that hands each block the pieces ("tiles") of `source` it needs."""

    source: Field
    layout: Layout
    windows: Windows
    to_windows: bool = True
    """Whether tiles go from the chunks of `layout` to the `windows`, or the other way."""
    key: Any = field(default_factory=lambda: new_key(Tiles))
    received: dict[tuple[int, ...], Any] = field(default_factory=dict)
    """Under MPI, the tiles that came from other workers. Fetching took `seconds` for each block."""
    seconds: float = 0.0

    @property
    def tiling(self) -> Tiling:
        return tiling(self.layout, self.windows, self.to_windows)


class FieldBlock(Lazy):
    """One chunk's block of a field, or a part that is cut out on the worker that holds it."""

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
    """Σ first · second. The sums of the rows are added in double precision, whatever the dtype."""
    if first.size >= _MANY_POINTS and first.flags.c_contiguous and second.flags.c_contiguous:
        return _long_dot(np.asarray(first).ravel(), np.asarray(second).ravel())
    rows = np.vecdot(*(np.reshape(block, (-1, block.shape[-1])) for block in (first, second)))
    return float(rows.sum(dtype=float))


@compiled(fastmath=True)
def _long_dot(first: Array, second: Array) -> float:
    total = 0.0
    for start in range(0, len(first), _LINE):
        left, right, line = first[start : start + _LINE], second[start : start + _LINE], 0.0
        for index in range(len(left)):
            line += np.float64(left[index]) * np.float64(right[index])
        total += line
    return total


def integral(first: Sequence[Field], second: Sequence[Field], point_volume: float) -> Lazy:
    """Σ_i ∫ first[i] · second[i], as a deferred number."""
    return first[0].map(_integral, [*first[1:]], [*second], point_volume).total()


def _integral(block: Array, others: list[Array], second: list[Array], volume: float) -> float:
    return volume * sum(map(dot, [block, *others], second))


def plus_multiple(block: Array, numerator: float, denominator: float, addend: Array) -> Array:
    """block + (numerator/denominator) · addend. Either number may come from a `Lazy` sum."""
    result = addend * (numerator / denominator)
    result += block
    return result


def scaled_to(fields: Sequence[Field], wanted: float) -> tuple[Field, ...]:
    """The fields, all scaled by the one factor that makes the first sum to `wanted`."""
    present = fields[0].map(np.sum).total()
    return tuple(part.map(_scaled, wanted, present) for part in fields)


def _scaled(block: Array, wanted: float, present: float) -> Array:
    # A grid may miss a very small cloud altogether.
    return block * (wanted / present) if present > 0 else block
