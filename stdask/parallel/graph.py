"""Deferred calls and fields, spelt out as a Dask graph with a task for each block."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from dask.task_spec import DataNode, List, Task, TaskRef

from stdask.parallel.field import Field, FieldBlock, Node, Own, Reduction, Tiles
from stdask.parallel.lazy import Lazy, fold
from stdask.parallel.tiles import Mosaic, Tile

Reference = TaskRef | Task
"""Another task's result, or a call within the task that needs it."""


class Graph:
    """The tasks that compute `outputs`, on `workers` processes of `threads` threads each.

    If the kept values lie in this process, `read(value, part)` gets each without a task of its own.
    """

    def __init__(
        self,
        outputs: Iterable[Lazy],
        workers: int = 1,
        threads: int = 1,
        read: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        self._workers, self._threads, self._read = workers, threads, read
        self.tasks: dict[Any, Any] = {}
        self.homes: dict[Any, float] = {}
        self._references: dict[Any, Reference] = {}
        self._pending: list[partial[None]] = []
        self.outputs: list[TaskRef] = list(map(self._output, outputs))
        """A reference to each output. An output that is a future already has no task here."""
        while self._pending:
            self._pending.pop()()

    def _output(self, node: Lazy) -> TaskRef:
        if isinstance(reference := self._call(node), TaskRef):
            return reference
        return self._add(Task(node.key, reference.func, *reference.args), node.home)

    def _call(self, node: Lazy) -> Reference:
        if node.key in self._references:
            return self._references[node.key]
        if node.is_kept:
            reference = self._data(node.key, node.kept, node.home)
        elif isinstance(node, FieldBlock):
            reference = self._part(node.key, *node.arguments)
        elif isinstance(node, Reduction):
            combine, field = node.arguments
            reference = self._call(fold(combine, field.blocks))
        else:
            reference = TaskRef(node.key)
            self._pending.append(partial(self._add_call, node))
        self._references[node.key] = reference
        return reference

    def _block(self, field: Field, number: int) -> Reference:
        if field.listed:
            return self._call(field.listed[number])
        key = (*field.key, number)
        if field.kept is not None:
            return self._data(key, field.kept[number], field.layout.home(number))
        if key not in self._references:
            self._references[key] = TaskRef(key)
            self._pending.append(partial(self._add_block, key, field, number))
        return self._references[key]

    def _part(self, key: Any, field: Field, number: int, part: Any) -> Reference:
        if self._read and field.kept is not None:
            return Task(None, self._read, field.kept[number], part)
        block = self._block(field, number)
        if part is None:
            return block
        # Cutting is a task of its own, so that only the cut travels between workers.
        return self._add(Task(key, operator.getitem, block, part), field.layout.home(number))

    def _data(self, key: Any, value: Any, home: float | None) -> Reference:
        if self._read:
            return Task(None, self._read, value, None)
        return value if isinstance(value, TaskRef) else self._add(DataNode(key, value), home)

    def _add(self, task: Task | DataNode, home: float | None) -> TaskRef:
        self.tasks[task.key] = task
        if home is not None:
            self.homes[task.key] = home
        return TaskRef(task.key)

    def _add_call(self, node: Lazy) -> None:
        assert node.function
        self._add(Task(node.key, node.function, *map(self._argument, node.arguments)), node.home)

    def _add_block(self, key: Any, field: Field, number: int) -> None:
        assert field.function
        arguments = (self._argument(argument, field, number) for argument in field.arguments)
        call = [field.function, *arguments]
        if self._waits_its_turn(field, number):
            call = [_after, self._block(field, number - 1), *call]
        self._add(Task(key, *call), field.layout.home(number))

    def _waits_its_turn(self, field: Field, number: int) -> bool:
        """Whether this block must wait for the previous one, which has the same team of threads."""
        if field.team <= 1 or number == 0:
            return False
        teams = self._workers * max(1, self._threads // field.team)
        return field.layout.owner(number, teams) == field.layout.owner(number - 1, teams)

    def _argument(self, argument: Any, field: Field | None = None, number: int = 0) -> Any:
        if isinstance(argument, list):
            return List(*(self._argument(item, field, number) for item in argument))
        if isinstance(argument, Lazy):
            return self._call(argument)
        if field is None:
            return argument
        if isinstance(argument, Field):
            return self._block(argument, number)
        if isinstance(argument, Tiles):
            return self._mosaic(argument, number)
        if argument is Own.REGION:
            return field.layout.region(number)
        if argument is Own.THREADS:
            spare = self._workers * self._threads // len(field.layout)
            return field.team or max(1, min(self._threads, spare))
        return argument

    def _mosaic(self, source: Tiles, number: int) -> Task:
        tiles, targets = list(source.tiling.into(number)), source.tiling.targets
        shape = tuple(part.stop - part.start for part in targets.region(number))
        parts = List(*(self._tile(source, tile) for tile in tiles))
        places = tuple(tile.place for tile in tiles)
        return Task(None, Mosaic, shape, places, parts, source.seconds)

    def _tile(self, source: Tiles, tile: Tile) -> Reference:
        key = (*source.key, *tile.key)
        if tile.key in source.received:
            return self._data(key, source.received[tile.key], None)
        return self._part(key, source.source, tile.source, tile.part)


def _after(_earlier: Any, function: Any, *arguments: Any) -> Any:
    return function(*arguments)


def to_keep(nodes: Iterable[Node]) -> list[Node]:
    """The nodes that are not kept yet, each once."""
    return [node for node in dict.fromkeys(nodes) if not node.is_kept]


def calls_of(nodes: Iterable[Node]) -> list[Lazy]:
    """The calls that compute these nodes: a `Lazy` itself, and each block of a field."""
    return [call for node in nodes for call in (node.blocks if isinstance(node, Field) else [node])]


def keep_results(nodes: Sequence[Node], results: Iterator[Any]) -> None:
    """Store in each node its results, which come in the order of `calls_of(nodes)`."""
    for node in nodes:
        if isinstance(node, Field):
            node.keep({number: next(results) for number in range(len(node.layout))})
        else:
            node.keep(next(results))
