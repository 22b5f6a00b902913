"""One MPI worker's share of the fields: it computes its own chunks, and trades pieces of them."""

import operator
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from stdask.parallel.executor import Advance, Runner, Threads
from stdask.parallel.field import Field, FieldBlock, Node, Reduction, Tiles
from stdask.parallel.lazy import Lazy, fold
from stdask.parallel.peers import Message, Peers
from stdask.parallel.stages import MpiStage, Transfer, stages_of, worker_of
from stdask.parallel.threads import in_blocks, threads_for
from stdask.parallel.tiles import Tile

# Grid points in a message: enough to hide a network's latency, and few enough to take little room.
_MESSAGE_POINTS = 1 << 20


class Share(Runner):
    """Runs deferred calls together with the other workers, which must be given the same calls."""

    in_process = False

    def __init__(self, peers: Peers, local: Threads) -> None:
        self._peers, self._local = peers, local
        self._rank, self._size = peers.rank, peers.size
        self.threads, self.cores = local.cores, local.cores * peers.size

    def run(
        self, *fetch: Lazy, keep: Iterable[Node] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        values = self.compute(fetch, list(keep))
        return self._peers.broadcast(values) if fetch else []

    def compute(self, fetch: Sequence[Lazy], keep: Sequence[Node]) -> list[Any]:
        """Like `run`, but only the first worker gets all values."""
        stages = stages_of([*fetch, *keep], self._size)
        while stages:
            self._run_stage(stages.pop())
        owned = {index: self._value(call) for index, call in enumerate(fetch) if self._owns(call)}
        values = self._peers.reduce(owned, operator.or_) if fetch else {}
        return [values.get(index) for index in range(len(fetch))]

    def _run_stage(self, stage: MpiStage) -> None:
        for call in stage.broadcasts:
            value = self._value(call) if self._owns(call) else None
            call.keep(self._peers.broadcast(value, worker_of(call, self._size)))
        self._transfer(stage.transfers)
        for tiles in stage.tiles:
            self._trade(tiles)

        nodes = [*stage.results, *stage.reductions]
        local_calls = {node: self._own_calls(node) for node in nodes}
        calls = [call for by_number in local_calls.values() for call in by_number.values()]
        results = iter(self._local.compute(calls, self._size))
        computed = {node: {number: next(results) for number in local_calls[node]} for node in nodes}
        self._reduce(stage.reductions, [computed[node] for node in stage.reductions])
        for node in stage.results:
            if isinstance(node, Field):
                node.keep(computed[node])
            else:
                node.keep(computed[node].get(0))

    def _own_calls(self, node: Node) -> dict[int, Lazy]:
        """This worker's calls for a node, by chunk number. A single value has the number 0."""
        if isinstance(node, Field):
            return {number: FieldBlock(node, number) for number in self._chunks(node)}
        if isinstance(node, Reduction):
            combine, field = node.arguments
            blocks = [FieldBlock(field, number) for number in self._chunks(field)]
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
        wanted = {label: call for label, call, target in transfers if target == self._rank}
        owned = [transfer for transfer in transfers if self._owns(transfer.call)]
        outgoing = ((target, {label: self._value(call)}) for label, call, target in owned)
        received = self._peers.exchange(outgoing, len(wanted), self._local.spill.hold)
        for label, value in received.items():
            wanted[label].keep(value)

    def _trade(self, tiles: Tiles) -> None:
        """Send this worker's tiles to the workers that need them, and receive the ones it needs."""
        start, tiling, rank, size = time.perf_counter(), tiles.tiling, self._rank, self._size
        by_worker: defaultdict[int, list[Tile]] = defaultdict(list)
        for number in self._chunks(tiles.source):
            for tile in tiling.out_of(number):
                by_worker[tiling.targets.owner(tile.target, size)].append(tile)
        targets = tiling.targets.share(rank, size)
        needed = (tile.source for number in targets for tile in tiling.into(number))
        expected = sum(tiling.sources.owner(source, size) != rank for source in needed)
        # Each worker starts with a different peer, so that no peer is sent to by all at once.
        receivers = sorted(by_worker.keys() - {rank}, key=lambda peer: (peer - rank) % size)
        outgoing = (
            (peer, self._packed(tiles.source, batch))
            for peer in receivers
            for batch in _batches(by_worker[peer])
        )
        tiles.received = self._peers.exchange(outgoing, expected, self._local.spill.hold)
        tiles.seconds = (time.perf_counter() - start) / max(len(targets), 1)

    def _packed(self, field: Field, tiles: list[Tile]) -> Message:
        def cut(some: slice) -> Message:
            assert field.kept is not None
            blocks, read = field.kept, self._local.spill.read
            return {t.key: _contiguous(read(blocks[t.source], t.part)) for t in tiles[some]}

        threads = threads_for(sum(tile.points for tile in tiles), self.threads)
        messages = in_blocks(cut, len(tiles), len(tiles), threads)
        return {key: part for message in messages for key, part in message.items()}

    def _chunks(self, field: Field) -> range:
        return field.layout.share(self._rank, self._size)

    def _owns(self, call: Lazy) -> bool:
        return worker_of(call, self._size) == self._rank

    def _value(self, call: Lazy) -> Any:
        return self._local.spill.read(call.kept)


def _combined(combines: list[Any], first: list[list[Any]], second: list[list[Any]]) -> Any:
    """Merge two workers' partial results of each reduction: lists of one value, or of none."""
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
