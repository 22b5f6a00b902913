"""What a dynamics has done so far. Its steps are appended to the result, which others may read.

While the job is unfinished, the store at the output has the atoms and the steps, but no fields.
"""

from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from stdask.arrays import Array
from stdask.parallel.executor import Executor
from stdask.storage.checkpoint import Checkpoints
from stdask.storage.damage import check_intact
from stdask.storage.lock import Lock
from stdask.storage.output import Output
from stdask.storage.result import RESTART, Contents, open_any, seal
from stdask.storage.step_log import StepLog
from stdask.storage.steps import Geometry, TimeStep, read_rows, row_variables, step_count
from stdask.storage.stores import Variable, read_whole, store_variables


def bookmark_at(output: Output) -> Any:
    """The Zarr group from which a dynamics goes on, or None if there is none.

    That is the last checkpoint, or else a finished result's restart data, or else the bare steps.
    """
    if (checkpoints := Checkpoints(output.work)).latest:
        return checkpoints.open()
    if not output.exists():
        return None
    store = open_any(output.path)
    return store[RESTART] if store.attrs["finished"] else store


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The stored steps, and what a resume needs beside them."""

    log: StepLog
    last: TimeStep | None = None
    """The latest step, which `md.save_every` may have kept out of the log."""
    turns: tuple[Geometry, ...] = ()
    """The geometries at which a new grid, box or set-up was made. A resume makes them again."""
    is_published: bool = False
    """Whether the store at the output is this job's unfinished one, to which steps are added."""

    @classmethod
    def at(cls, output: Output, bookmark: Any) -> "Trajectory":
        """The trajectory at an output, as far as the group that `bookmark_at` gives knows it."""
        if bookmark is not None and "last_number" in bookmark:
            [last] = read_rows(bookmark, "last", TimeStep)
            has_turns = "turn_cell" in bookmark
            turns = tuple(read_rows(bookmark, "turn", Geometry)) if has_turns else ()
            log = StepLog(output.path, read_whole(bookmark["last_row_count"]).item())
            check_intact(store := log.open())
            is_current = not store.attrs["finished"] and step_count(store) == len(log)
            return cls(log, last, turns, is_current)
        if bookmark is not None and (count := step_count(bookmark)):
            [last] = deque(read_rows(bookmark, "step", TimeStep), maxlen=1)
            return cls(StepLog(output.path, count), last, is_published=True)
        return cls(StepLog(output.path))

    @property
    def count(self) -> int:
        """The number of steps that are done, stored or not, with step 0."""
        return int(self.last.number) + 1 if self.last else 0

    def is_renewed_at(self, positions: Array) -> bool:
        """Whether the step under way, which has these positions, was set up afresh."""
        is_turn = bool(self.turns) and np.array_equal(self.turns[-1].positions, positions)
        return is_turn or not self.last

    def bookmark(self) -> dict[str, Variable]:
        if not self.last:
            return {}
        return {
            "last_row_count": Variable(("last",), np.array([self.log.written])),
            **row_variables([self.last], "last", TimeStep),
            **(row_variables(self.turns, "turn", Geometry) if self.turns else {}),
        }

    def plus(self, step: TimeStep, save_every: int) -> "Trajectory":
        log = self.log if step.number % save_every else self.log.plus(step)
        return replace(self, log=log, last=step)

    def turned(self, geometry: Geometry) -> "Trajectory":
        return replace(self, turns=(*self.turns, geometry))

    def published(
        self, output: Output, lock: Lock, header: Contents, executor: Executor
    ) -> "Trajectory":
        """Replace what is at the output by an unfinished store with `header` and all steps."""
        with output.publishing(lock) as draft:
            count = len(StepLog.of_steps(draft, self.log))
            group = zarr.open_group(draft, use_consolidated=False)
            store_variables(group, header.variables, executor)
            seal(draft, header.attributes)
        return replace(self, log=StepLog(output.path, count), is_published=True)

    def flushed(self) -> "Trajectory":
        return replace(self, log=self.log.flushed())
