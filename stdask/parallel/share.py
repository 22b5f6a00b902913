"""One MPI worker's share of the fields: it computes its own chunks, and trades tiles for them."""

import operator
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from stdask.parallel.executor import Advance, Runner, Threads
from stdask.parallel.field import Block, Field, Node, Reduction, Tiles
from stdask.parallel.lazy import Lazy, fold
from stdask.parallel.peers import Message, Peers
from stdask.parallel.stages import Stage, Transfer, stages_of, worker_of
from stdask.parallel.threads import in_blocks, threads_for
from stdask.parallel.tiles import Tile

# Long enough to hide the latency of a network, and short enough to add little to the memory.
_MESSAGE_POINTS = 1 << 20


class Share(Runner):
    """Runs deferred calls together with its peers, which must all be given the same."""

    in_process = False

    def __init__(self, peers: Peers, local: Threads) -> None:
        self._peers, self._local = peers, local
        self.threads, self.cores = local.cores, local.cores * peers.size

    def run(
        self, *fetch: Lazy, keep: Iterable[Node] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        values = self.compute(fetch, list(keep))
        return self._peers.broadcast(values) if fetch else []

    def compute(self, fetch: Sequence[Lazy], keep: Sequence[Node]) -> list[Any]:
        """Like `run`, but only the first worker gets all values."""
        stages = stages_of([*fetch, *keep], self._peers.size)
        while stages:
            self._run_stage(stages.pop())
        own = {index: self._value(call) for index, call in enumerate(fetch) if self._owns(call)}
        values = self._peers.reduce(own, operator.or_) if fetch else {}
        return [values.get(index) for index in range(len(fetch))]

    def _run_stage(self, stage: Stage) -> None:
        for call in stage.broadcasts:
            value = self._value(call) if self._owns(call) else None
            call.keep(self._peers.broadcast(value, worker_of(call, self._peers.size)))
        self._transfer(stage.transfers)
        for tiles in stage.tiles:
            self._trade(tiles)

        own = {node: self._own_calls(node) for node in (*stage.results, *stage.reductions)}
        calls = [call for by_number in own.values() for call in by_number.values()]
        results = iter(self._local.compute(calls, self._peers.size))
        found = {node: {number: next(results) for number in own[node]} for node in own}
        self._reduce(stage.reductions, [found[node] for node in stage.reductions])
        for node in stage.results:
            if isinstance(node, Field):
                node.keep(found[node])
            else:
                node.keep(found[node].get(0))

    def _own_calls(self, node: Node) -> dict[int, Lazy]:
        """What this worker computes of a node: some blocks, or else one value or none."""
        if isinstance(node, Field):
            return {number: Block(node, number) for number in self._chunks(node)}
        if isinstance(node, Reduction):
            combine, field = node.arguments
            blocks = [Block(field, number) for number in self._chunks(field)]
            return {0: fold(combine, blocks)} if blocks else {}
        return {0: node} if self._owns(node) else {}

    def _reduce(self, reductions: list[Reduction], parts: list[dict[int, Any]]) -> None:
        if not reductions:
            return
        values = [list(map(self._local.spill.read, part.values())) for part in parts]
        combines = [node.arguments[0] for node in reductions]
        values = self._peers.reduce(values, partial(_combined, combines))
        for node, value in zip(reductions, values, strict=True):
            node.keep(value[0] if self._owns(node) else None)

    def _transfer(self, transfers: list[Transfer]) -> None:
        wanted = {one.label: one.call for one in transfers if one.target == self._peers.rank}
        outgoing = (
            (one.target, {one.label: self._value(one.call)})
            for one in transfers
            if self._owns(one.call)
        )
        received = self._peers.exchange(outgoing, len(wanted), self._local.spill.hold)
        for label, value in received.items():
            wanted[label].keep(value)

    def _trade(self, tiles: Tiles) -> None:
        """Send the tiles of this worker's blocks to those who need them, and get those it needs."""
        start, tiling, rank, size = time.perf_counter(), tiles.tiling, *self._place
        by_worker: defaultdict[int, list[Tile]] = defaultdict(list)
        for number in self._chunks(tiles.source):
            for tile in tiling.out_of(number):
                by_worker[tiling.targets.owner(tile.target, size)].append(tile)
        targets = tiling.targets.share(rank, size)
        needed = (tile.source for number in targets for tile in tiling.into(number))
        expected = sum(tiling.sources.owner(source, size) != rank for source in needed)
        # Each starts with another neighbour, so that none is sent to by all at once.
        others = sorted(by_worker.keys() - {rank}, key=lambda other: (other - rank) % size)
        outgoing = (
            (other, self._packed(tiles.source, batch))
            for other in others
            for batch in _batches(by_worker[other])
        )
        tiles.received = self._peers.exchange(outgoing, expected, self._local.spill.hold)
        tiles.seconds = (time.perf_counter() - start) / max(len(targets), 1)

    def _packed(self, field: Field, tiles: list[Tile]) -> Message:
        def cut(some: slice) -> Message:
            assert field.kept is not None
            parts = {
                t.key: self._local.spill.read(field.kept[t.source], t.part) for t in tiles[some]
            }
            return {key: _contiguous(part) for key, part in parts.items()}

        threads = threads_for(sum(tile.points for tile in tiles), self.threads)
        messages = in_blocks(cut, len(tiles), len(tiles), threads)
        return {key: part for message in messages for key, part in message.items()}

    @property
    def _place(self) -> tuple[int, int]:
        return self._peers.rank, self._peers.size

    def _chunks(self, field: Field) -> range:
        return field.layout.share(*self._place)

    def _owns(self, call: Lazy) -> bool:
        return worker_of(call, self._peers.size) == self._peers.rank

    def _value(self, call: Lazy) -> Any:
        return self._local.spill.read(call.kept)


def _combined(combines: list[Any], first: list[list[Any]], second: list[list[Any]]) -> Any:
    """For each reduction a list of one value, or of none from workers that have no chunk."""
    rows = zip(combines, first, second, strict=True)
    return [[combine(*a, *b)] if a and b else a or b for combine, a, b in rows]


def _batches(tiles: list[Tile]) -> Iterator[list[Tile]]:
    batch, points = [], 0
    for tile in tiles:
        batch.append(tile)
        points += tile.points
        if points >= _MESSAGE_POINTS:
            yield batch
            batch, points = [], 0
    if batch:
        yield batch


def _contiguous(value: Any) -> Any:
    return np.ascontiguousarray(value) if isinstance(value, np.ndarray) else value
