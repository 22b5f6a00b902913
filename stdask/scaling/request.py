"""The series that a user asks for, and its spelling on the command line. Quick to import."""

import math
import re
from dataclasses import dataclass
from enum import StrEnum

from stdask.errors import InputError

Repeat = tuple[int, ...]
ONCE: Repeat = (1, 1, 1)

_COUNT = r"\s*0*[1-9][0-9]{0,8}\s*"


class SeriesKind(StrEnum):
    """What a series varies: the system's size, the cores (strong), or both in step (weak)."""

    SIZE = "size"
    STRONG = "strong"
    WEAK = "weak"


@dataclass(frozen=True)
class SeriesRequest:
    """The options of `stdask scale`. An empty list leaves the choice to `choose_points`."""

    kind: SeriesKind | None = None
    repeats: tuple[Repeat, ...] = ()
    workers: tuple[int, ...] = ()
    threads: tuple[int, ...] = ()
    mpi: bool = False


@dataclass(frozen=True)
class Point:
    """One run of a series: the size of its system, and the cores that it gets."""

    repeat: Repeat
    """Copies of the input's system along each cell vector."""
    workers: int
    """Worker processes; 0 if the run does its work in its own process."""
    threads: int
    """The threads of each process that works."""

    @property
    def copies(self) -> int:
        return math.prod(self.repeat)

    @property
    def cores(self) -> int:
        return max(self.workers, 1) * self.threads

    @property
    def name(self) -> str:
        return f"{spell_repeat(self.repeat)}-workers{self.workers}-threads{self.threads}"


def parse_counts(text: str | None, flag: str) -> tuple[int, ...]:
    if text is None:
        return ()
    if not re.fullmatch(f"{_COUNT}(,{_COUNT})*", text):
        raise InputError(f"{flag}: expected positive counts such as 2 or 1,2,4, not {text!r}")
    return tuple(map(int, text.split(",")))


def parse_repeats(text: str | None) -> tuple[Repeat, ...]:
    if text is None:
        return ()
    repeats = []
    for entry in text.split(","):
        counts = re.split("[xX×]", entry)
        if len(counts) not in (1, 3) or not all(re.fullmatch(_COUNT, n) for n in counts):
            raise InputError(f"--repeat: expected a list such as 1,2,3 or 2,2x2x4, not {text!r}")
        repeats.append(tuple(map(int, counts)) * (3 // len(counts)))
    return tuple(repeats)


def spell_repeat(repeat: Repeat) -> str:
    return "x".join(map(str, repeat))
