"""Handing structures out to a crew's groups, each as soon as it is idle.

A group works along a stretch of the list, so that each structure can start from the one before. An
idle group takes over the far half of the longest stretch that is left.
"""

import gc
import math
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from stdask.job.studies.bench import Bench, Order
from stdask.job.studies.sharing import Sharing
from stdask.parallel.crew import Crew, crew_of
from stdask.parallel.executor import Executor, WorkerLost
from stdask.storage.answers import Answer

# Quick structures travel in parcels of this many seconds, which hides the way there and back.
_PARCEL_SECONDS = 1.0
# Many groups get longer parcels, so that at most this many come back in a second.
_PARCELS_PER_SECOND = 50
# A structure fails once it has been alone on so many workers when they died.
_MOST_LOSSES = 3
_KILLER = (
    "its worker died again and again, most likely for lack of memory; use more nodes, or fewer "
    "workers with more memory each"
)

Keep = Callable[[list[Answer]], None]
"""Takes the answers as they come in."""


class Dealer:
    """Deals one round of structures after another to the same groups."""

    def __init__(self, crew: Crew) -> None:
        self._crew, self._groups = crew, range(len(crew))
        self._homes: dict[int, int] = {}
        self._stretches: list[deque[Order]] = []
        self._parcels: dict[int, list[Order]] = {}
        self._seconds = [math.inf for _ in self._groups]
        self._losses: Counter[int] = Counter()

    def deal(self, piles: Sequence[Sequence[Order]], keep: Keep) -> None:
        """Solve all orders. A pile is begun once all of the piles before it are handed out."""
        waiting, self._stretches = deque(piles), [deque() for _ in self._groups]
        self._run(partial(self._refill, waiting), None, keep)

    def deal_lanes(self, orders: Sequence[Order], keep: Keep) -> None:
        """Solve orders that have lanes. A lane stays with its group, unless that has too many."""
        self._stretches = [deque() for _ in self._groups]
        most, homeless = math.ceil(len(orders) / len(self._groups)), []
        for order in orders:
            home = self._homes.get(_lane(order))
            if home is not None and len(self._stretches[home]) < most:
                self._stretches[home].append(order)
            else:
                homeless.append(order)
        for order in homeless:
            home = min(self._groups, key=lambda group: len(self._stretches[group]))
            self._stretches[home].append(order)
            self._homes[_lane(order)] = home
        lanes: list[set[int]] = [set() for _ in self._groups]
        for lane, home in self._homes.items():
            lanes[home].add(lane)
        self._run(lambda _: None, lanes, keep)

    def _run(self, refill: Callable[[int], None], lanes: list[set[int]] | None, keep: Keep) -> None:
        def employ(group: int) -> None:
            if not self._stretches[group]:
                refill(group)
            if parcel := self._next_parcel(group):
                self._parcels[group] = parcel
                self._crew.submit(group, Bench.work, parcel, lanes and lanes[group])

        self._losses.clear()
        for group in self._groups:
            employ(group)
        while self._parcels:
            group, outcome = self._crew.wait()
            answers = self._collect(group, outcome)
            employ(group)  # before the disk is waited for
            keep(answers)

    def _refill(self, waiting: deque[Sequence[Order]], group: int) -> None:
        own, longest = self._stretches[group], max(self._stretches, key=len)
        if longest:
            own.extendleft(longest.pop() for _ in range(math.ceil(len(longest) / 2)))
        elif waiting:
            own.extend(waiting.popleft())

    def _next_parcel(self, group: int) -> list[Order]:
        """The next orders of a group: at most half of its stretch, so that others can help."""
        stretch = self._stretches[group]
        seconds = max(_PARCEL_SECONDS, len(self._groups) / _PARCELS_PER_SECOND)
        count = max(1, min(int(seconds / self._seconds[group]), len(stretch) // 2))
        return [stretch.popleft() for _ in range(count)] if stretch else []

    def _collect(self, group: int, outcome: Callable[[], Any]) -> list[Answer]:
        """A parcel's answers. If its worker was lost, it goes back to be tried one by one."""
        parcel = self._parcels.pop(group)
        try:
            answers: list[Answer] = outcome()
        except WorkerLost:
            pass
        else:
            self._seconds[group] = max(1e-3, *(answer.seconds for answer in answers))
            return answers
        gc.collect()  # Dask's errors hold the lost attempt's fields in reference cycles
        self._seconds[group], blank = math.inf, parcel[0].blank
        self._losses[blank.index] += len(parcel) == 1
        if self._losses[blank.index] == _MOST_LOSSES:
            return [replace(blank, fault=_KILLER)]
        self._stretches[group].extendleft(reversed(parcel))
        return []


@contextmanager
def dealer_for(sharing: Sharing, common: Any, executor: Executor) -> Iterator[Dealer]:
    """A dealer for groups as planned, each with a `Bench` that has `common`."""
    with crew_of(executor, sharing.groups, sharing.cores, partial(Bench, common)) as crew:
        yield Dealer(crew)


def _lane(order: Order) -> int:
    lane = order.blank.lane
    assert lane is not None
    return lane
