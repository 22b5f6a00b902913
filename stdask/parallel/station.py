"""An MPI worker's side of a phase (one `Runner.run`), and the blocks kept between phases."""

import pickle
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from stdask.parallel import cancel
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field, Node
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.peers import Peers
from stdask.parallel.share import Share
from stdask.parallel.stages import worker_of


@dataclass(frozen=True)
class Phase:
    """What all workers are to do: compute `fetch` and `keep`, and then perhaps run a loop."""

    fetch: Sequence[Lazy]
    keep: Sequence[Node]
    loop: tuple[Callable[..., Field], Sequence[Any], Any] | None = None
    """The function of a `Runner.loop`, its arguments, and the key for its result."""


class Station:
    """A worker's link to its peers, and the results that it keeps. A process has one station."""

    current: "Station"

    def __init__(self, communicator: Any, memory: int) -> None:
        self.peers, self._memory = Peers(communicator), memory
        self.kept: dict[Any, Any] = {}
        self._local: Threads | None = None
        self._latest: float = -1
        self._arrival, self._turn = threading.Lock(), threading.Lock()
        Station.current = self

    def work(self, serial: int, ranks: range, calls: bytes, data: bytes, threads: int) -> list[Any]:
        """Run a phase among `ranks`. An earlier one that is still running is cancelled."""
        with self._arrival:
            self._latest = max(self._latest, serial)
        with self._turn:
            check = cancel.until(lambda: serial < self._latest)
            return cancel.call_with(check, self._work, serial, ranks, calls, data, threads)

    def close(self) -> None:
        self._latest = float("inf")
        with self._turn:
            self.peers.close()

    def _work(
        self, serial: int, ranks: range, calls: bytes, data: bytes, threads: int
    ) -> list[Any]:
        local = self._local = self._local or Threads(threads, self._memory)
        self.peers.begin(serial, ranks)
        self.kept |= {key: local.spill.hold(value) for key, value in pickle.loads(data).items()}
        released, phase = pickle.loads(self.peers.broadcast(calls))
        for key in released:
            self.kept.pop(key, None)
        share = Share(self.peers, local)
        values = share.compute(phase.fetch, phase.keep)
        self.kept |= {node.key: node.kept for node in phase.keep}
        if phase.loop:
            function, arguments, key = phase.loop
            self.kept[key] = share.loop(function, *arguments).kept
        return values


# The driver has the following functions called on the workers.


def work(serial: int, ranks: range, calls: bytes, data: bytes, threads: int) -> list[Any]:
    return Station.current.work(serial, ranks, calls, data, threads)


def rank() -> int:
    return Station.current.peers.own_rank


def traffic() -> tuple[int, float]:
    peers = Station.current.peers
    return peers.bytes_received, peers.seconds


def stored_field(key: Any, layout: Layout) -> Field:
    field = Field(layout, None)
    field.key = key
    field.keep(Station.current.kept[key])
    return field


def stored_call(key: Any, home: float) -> Lazy:
    """Rebuild a kept call from its key. Only the worker that is its home gets the value."""
    call, station = Lazy(None), Station.current
    call.key, call.home = key, home
    if worker_of(call, station.peers.size) == station.peers.rank:
        call.keep(station.kept[key])
    return call
