"""Messages between the workers of an MPI job.

No call here blocks inside MPI. A worker that waits can therefore be cancelled, as when another's
task has failed, and leaves its core to others.
"""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from stdask.parallel import cancel
from stdask.parallel.serialized import MPI_LOCK

T = TypeVar("T")
Message = dict[Any, Any]

_FAN_OUT = 16  # ranks that meet at a node of the tree, so that 4,096 workers need three levels
_MOST_IN_FLIGHT = 16  # messages of one worker under way, which bounds the memory that they hold
# An idle worker sleeps for this share of the time that it has waited, but at most these seconds.
_SLEEP_SHARE, _LONGEST_SLEEP = 0.05, 0.01


class Peers:
    """The workers' communicator. All workers of a phase make the same calls in the same order."""

    def __init__(self, communicator: Any) -> None:
        from mpi4py.util import pkl5  # it sends arrays without a copy, and of any size

        with MPI_LOCK:
            self._communicator = pkl5.Intracomm(communicator)
            self.own_rank: int = communicator.rank
            self.size: int = communicator.size
        self.rank = self.own_rank
        """This worker's place among the `size` workers of the present phase."""
        self._ranks = range(self.size)
        self.bytes_received, self.seconds = 0, 0.0
        self._phase = self._step = 0
        self._mailbox = defaultdict[tuple[int, int], Message](dict)
        self._sending: list[Any] = []
        self._left_behind: list[Any] = []
        self._receiving: list[Any] = []
        self._sent, self._received = np.zeros(self.size, int), 0

    def begin(self, phase: int, ranks: range | None = None) -> None:
        """Start a phase among `ranks`, or all, and drop what an abandoned phase has left."""
        self._ranks = ranks or range(len(self._sent))
        self.rank, self.size = self._ranks.index(self.own_rank), len(self._ranks)
        self._phase, self._step = phase, 0
        self._left_behind, self._sending = _pending(self._left_behind + self._sending), []
        for address in [address for address in self._mailbox if address[0] < phase]:
            del self._mailbox[address]

    def exchange(
        self,
        outgoing: Iterable[tuple[int, Message]],
        expected: int,
        hold: Callable[[Any], Any] = lambda value: value,
    ) -> Message:
        """Send each (rank, message), and return the `expected` entries that other ranks send here.

        `outgoing` is read only as fast as the network takes it. `hold` wraps each value on arrival.
        """
        self._step += 1
        address, check, messages = (self._phase, self._step), cancel.checker(), iter(outgoing)
        result: Message = {}
        more, active = True, time.perf_counter()
        while more or self._sending or len(result) < expected:
            check()
            start = time.perf_counter()
            if more and len(self._sending) < _MOST_IN_FLIGHT:
                if message := next(messages, None):
                    self._send(address, *message)
                more = message is not None
                active = start
            in_transit = self._progress()
            result |= {key: hold(value) for key, value in self._mailbox.pop(address, {}).items()}
            if in_transit:
                # MPI may move data only while both sides call it.
                active = time.perf_counter()
                self.seconds += active - start
                os.sched_yield()
            elif not more and len(result) < expected:
                time.sleep(min(_SLEEP_SHARE * (start - active), _LONGEST_SLEEP))
        return result

    def reduce(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Combine the values of all ranks, in their order. Only rank 0 gets the whole result."""
        for stride in self._strides():
            parent, children = self._relatives(self.rank, stride)
            received = self.exchange([(up, {self.rank: value}) for up in parent], len(children))
            value = reduce(combine, [received[child] for child in children], value)
        return value

    def broadcast(self, value: T, root: int = 0) -> T:
        for stride in reversed(self._strides()):
            parent, children = self._relatives((self.rank - root) % self.size, stride)
            messages = [((child + root) % self.size, {root: value}) for child in children]
            value = self.exchange(messages, len(parent)).get(root, value)
        return value

    def close(self) -> None:
        """Take in what abandoned phases have sent, since MPI cannot end with messages under way."""
        with MPI_LOCK:
            expected = self._communicator.allreduce(self._sent)[self.own_rank]
        self._sending += self._left_behind
        while self._progress() or self._received < expected:
            self._mailbox.clear()

    def _strides(self) -> list[int]:
        """For each level of the tree that joins the ranks, the distance between its siblings."""
        return [_FAN_OUT**level for level in range(8) if _FAN_OUT**level < self.size]

    def _relatives(self, rank: int, stride: int) -> tuple[list[int], range]:
        """A rank's parent, in a list that may be empty, and its children, on one level."""
        span = stride * _FAN_OUT
        if rank % span == 0:
            return [], range(rank + stride, min(rank + span, self.size), stride)
        return [rank - rank % span] if rank % stride == 0 else [], range(0)

    def _send(self, address: tuple[int, int], target: int, message: Message) -> None:
        target = self._ranks[target]
        with MPI_LOCK:
            self._sending.append(self._communicator.isend((address, message), target))
        self._sent[target] += 1

    def _progress(self) -> bool:
        """Move messages along, and say whether there were any."""
        from mpi4py.MPI import Status

        with MPI_LOCK:
            while message := self._communicator.improbe(status=(status := Status())):
                self._receiving.append(message.irecv())
                self.bytes_received += status.Get_count()
        in_transit = bool(self._sending or self._receiving)
        self._sending = _pending(self._sending)
        requests, self._receiving = self._receiving, []
        for request in requests:
            with MPI_LOCK:
                done, content = request.test()
            if done:
                self._mailbox[content[0]].update(content[1])
                self._received += 1
            else:
                self._receiving.append(request)
        return in_transit


def _pending(requests: list[Any]) -> list[Any]:
    with MPI_LOCK:
        return [request for request in requests if not request.test()[0]]
