"""Deferred calls, ordered into stages within which no worker needs anything from another.

Every worker derives the same stages from the same calls. The time for that grows with the number
of fields and single calls, but not with the number of chunks.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

from stdask.parallel.field import Field, Node, Reduction, Tiles
from stdask.parallel.lazy import Lazy


class Transfer(NamedTuple):
    """A call's value, on its way to the worker `target`. `label` is the same on all workers."""

    label: int
    call: Lazy
    target: int


@dataclass
class MpiStage:
    """One step of an MPI run: data travel between workers, each computes, and sums are taken."""

    broadcasts: list[Lazy] = field(default_factory=list)
    transfers: list[Transfer] = field(default_factory=list)
    tiles: list[Tiles] = field(default_factory=list)
    results: list[Node] = field(default_factory=list)
    """The fields and calls that outlive the stage. Others are made and dropped, block by block."""
    reductions: list[Reduction] = field(default_factory=list)


def worker_of(call: Lazy, workers: int) -> int:
    assert call.home is not None
    return int(call.home * workers)


def stages_of(outputs: Sequence[Node], workers: int) -> list[MpiStage]:
    """The stages that compute `outputs`, the last one first. Every call is given a home.

    Each node comes as late as it can, so that it is held for the shortest time.
    """
    inputs = {node: list(_inputs(node)) for node in _in_order(outputs)}
    _find_homes(inputs, workers)
    labels = {node: label for label, node in enumerate(inputs)}
    # A node's depth is the number of stages that come after its own.
    depths, last_uses = defaultdict[Node, int](int), dict.fromkeys(outputs, -1)
    stages = defaultdict[int, MpiStage](MpiStage)
    first_needs: dict[tuple[Lazy, int | None], int] = {}
    for node in reversed(inputs):
        if node.is_kept:
            continue
        depth, stage = depths[node], stages[depths[node]]
        if isinstance(node, Reduction):
            stage.reductions.append(node)
        elif last_uses[node] < depth:
            stage.results.append(node)
        for argument, target in _needs(node, inputs[node], workers):
            source, later = _source(argument), isinstance(argument, Tiles | Reduction)
            if isinstance(argument, Tiles):
                stage.tiles.append(argument)
            elif isinstance(argument, Lazy) and target != worker_of(argument, workers):
                first_needs[argument, target] = max(depth, first_needs.get((argument, target), 0))
                later = True
            depths[source] = max(depths[source], depth + later)
            last_uses[source] = min(last_uses.get(source, depth), depth)
    for (call, target), depth in first_needs.items():
        if target is None:
            stages[depth].broadcasts.append(call)
        else:
            stages[depth].transfers.append(Transfer(labels[call], call, target))
    return [stages[depth] for depth in sorted(stages)]


def _source(argument: Node | Tiles) -> Node:
    return argument.source if isinstance(argument, Tiles) else argument


def _inputs(node: Node) -> Iterator[Node | Tiles]:
    if isinstance(node, Field):
        yield from node.listed
    yield from _deferred(node.arguments)


def _deferred(arguments: Iterable[Any]) -> Iterator[Node | Tiles]:
    for argument in arguments:
        if isinstance(argument, list):
            yield from _deferred(argument)
        elif isinstance(argument, Lazy | Field | Tiles):
            yield argument


def _in_order(outputs: Sequence[Node]) -> Iterator[Node]:
    """All nodes that the outputs need, each after its own inputs."""
    seen: set[Node] = set()
    pending = [(node, False) for node in reversed(outputs)]
    while pending:
        node, ready = pending.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending += [(_source(argument), False) for argument in _inputs(node)]


def _find_homes(inputs: dict[Node, list[Node | Tiles]], workers: int) -> None:
    """Assign each call to a worker: where it is used, else where its input is, else by turns."""
    calls = [node for node in inputs if isinstance(node, Lazy)]
    for call in reversed(calls):
        for argument in inputs[call]:
            if isinstance(argument, Lazy) and argument.home is None:
                argument.beside(call)
    turns = count()
    for call in calls:
        if call.home is None:
            first = next((source for source in inputs[call] if isinstance(source, Lazy)), None)
            call.home = first.home if first else (next(turns) % workers + 0.5) / workers


def _needs(
    node: Node, inputs: list[Node | Tiles], workers: int
) -> Iterator[tuple[Node | Tiles, int | None]]:
    """Each input of a node, with the worker that needs it, or None if all workers do."""
    for number, argument in enumerate(inputs):
        if isinstance(node, Lazy):
            yield argument, worker_of(node, workers)
        else:
            yield argument, node.layout.owner(number, workers) if node.listed else None
