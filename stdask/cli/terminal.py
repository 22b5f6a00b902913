"""What every command prints with: labelled rows, and the solver's progress. Quick to import."""

import sys
import threading
import time
from collections import deque
from typing import TYPE_CHECKING, Self

from stdask.words import counted, duration

if TYPE_CHECKING:
    from rich.progress import Progress

Rows = list[tuple[str, str]]

_LOG_SECONDS = 60.0
# Progress wraps around at this value: just over 1, so that a finished pass shows 100%, not 0%.
_WHOLE = 1.000001
# The time that is left follows from the pace of the last so many counts.
_PACE_COUNTS = 200


def as_lines(rows: Rows) -> str:
    return "\n".join(f"{name:<12} {value}" for name, value in rows)


def print_rows(rows: Rows) -> None:
    print(as_lines(rows), flush=True)


class PassProgress:
    """The progress of one solve: a bar, or in a log a line a minute. Any thread may advance it."""

    def __init__(self, activity: str = "reading", quiet: bool = False) -> None:
        self._bar = _progress_bar() if sys.stdout.isatty() and not quiet else None
        self._quiet, self._lock = quiet, threading.Lock()
        self._counts: deque[tuple[float, int]] = deque(maxlen=_PACE_COUNTS)
        self.begin(activity)

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def begin(self, activity: str) -> None:
        self._activity, self._done = activity, 0.0
        self._start = self._logged = time.monotonic()
        if self._bar:
            self._bar.reset(self._bar.task_ids[0], description=activity)

    def count(self, done: int, total: int, noun: str) -> None:
        """On a terminal, show a second bar: how much of the job is done, and the time left."""
        if not self._bar:
            return
        self._counts.append((time.monotonic(), done))
        (start, before), (now, _) = self._counts[0], self._counts[-1]
        text = f"{done:,} of {counted(total, noun)}"
        if before < done < total:
            text += f", about {duration((now - start) / (done - before) * (total - done))} left"
        if len(self._bar.task_ids) == 1:
            self._bar.add_task(text)
        self._bar.update(self._bar.task_ids[1], description=text, completed=done, total=total)

    def advance(self, fraction: float) -> None:
        with self._lock:
            self._done, now = (self._done + fraction) % _WHOLE, time.monotonic()
            if self._bar:
                self._bar.update(self._bar.task_ids[0], completed=self._done)
            elif now > self._logged + _LOG_SECONDS and not self._quiet:
                self._logged, spent = now, duration(now - self._start)
                line = f"  ({self._activity}: {self._done:.0%} of a pass, after {spent})"
                print(line, flush=True)


def _progress_bar() -> "Progress":
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    bar = Progress(
        "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), transient=True
    )
    bar.add_task("reading", total=_WHOLE)
    return bar
