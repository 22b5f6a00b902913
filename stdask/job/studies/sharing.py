"""How many cores each structure of a study gets, so that all are finished soonest."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from stdask.job.planning import cost
from stdask.job.planning.plan import Forecast, Plan, plan
from stdask.parallel.resources import Cores
from stdask.setup.setup import Setup
from stdask.words import counted

# Assumed: on n cores one structure is at most n to this power times as fast as on one core. The
# plan of a run leaves out what only one thread can do, which is most of a small structure's time.
_SCALING = 0.85
# What the plan leaves out of a structure's time: the seconds of Python in each iteration.
_ITERATION_SECONDS = 0.01
# The seconds in which a new process imports the solver and loads its compiled loops.
_PROCESS_SECONDS = 3.0
# A larger group is taken only if it saves this share of the time, since the plan may be wrong.
_LEAST_GAIN = 0.1


@dataclass(frozen=True)
class Outline:
    """How much a study has to solve."""

    width: int
    """The structures of a usual round, which can all be solved at once."""
    total: int
    """The structures of all rounds. This may be a guess."""
    typical: Setup | None = None
    """A set-up that costs what a usual structure does, if the study's base does not."""


@dataclass(frozen=True)
class Sharing:
    """Equal groups of cores, each of which solves one structure at a time."""

    groups: int
    plan: Plan
    """The plan of one structure on one group."""
    seconds: float
    """The time of all structures."""
    seconds_each: float
    """The time of one structure."""

    @property
    def cores(self) -> int:
        """The cores of one group."""
        return self.plan.work.cores.count

    @classmethod
    def of(cls, setup: Setup, width: int, total: int, cores: Cores) -> "Sharing":
        """The quickest way to solve `total` structures like `setup`, `width` in each round."""
        alone, best = _seconds(plan(setup, Cores(1))), None
        for group in _group_sizes(cores):
            count = min(width, _group_count(group, cores))
            planned = plan(setup, _with_memory(group, count, cores))
            is_whole = group.count == cores.count
            if not is_whole and planned.peak_memory > (planned.memory or math.inf):
                continue
            each = _seconds(planned)
            each = max(each, alone / group.count**_SCALING) + _python_seconds(planned)
            has_children = count > cores.workers or (cores.workers == 1 and not is_whole)
            seconds = each * math.ceil(width / count) * max(total, width) / width
            seconds += _PROCESS_SECONDS * has_children
            if best is None or seconds < (1 - _LEAST_GAIN) * best.seconds:
                best = cls(count, planned, seconds, each)
        assert best
        return best

    @classmethod
    def on_all(cls, setup: Setup, total: int, cores: Cores) -> "Sharing":
        """One structure after another, each on all cores."""
        planned = plan(setup, cores)
        each = _seconds(planned) + _python_seconds(planned)
        return cls(1, planned, total * each, each)


def forecast_of(sharings: Sequence[Sharing], structures: str) -> Forecast:
    """The cost of these `structures`, such as "12 frames", in one sharing after another."""
    first, seconds = sharings[0], sum(sharing.seconds for sharing in sharings)
    assumption = f"for {structures} of {counted(first.plan.work.iterations, 'iteration')}"
    slowest = max(sharing.seconds_each for sharing in sharings)
    return Forecast(first.plan, seconds, assumption, first.groups, unsaved_seconds=slowest)


def _group_sizes(cores: Cores) -> Iterator[Cores]:
    """The cores that a group may have, from one thread to all: parts of a worker, then workers."""
    for threads in _shares(cores.threads):
        yield Cores(threads, threads)
    for workers in _shares(cores.workers)[1:]:
        nodes = math.ceil(cores.nodes * workers / cores.workers)
        yield Cores(workers * cores.threads, cores.threads, mpi=cores.mpi, nodes=nodes)
    if cores.count != cores.workers * cores.threads:  # The workers differ in their threads.
        yield cores


def _group_count(group: Cores, cores: Cores) -> int:
    """How many such groups the cores hold. A part of a worker cannot reach into the next."""
    if group.count < cores.threads:
        return cores.workers * (cores.threads // group.count)
    return cores.workers // group.workers


def _shares(whole: int) -> list[int]:
    """The sizes of equal parts of `whole`, in rising order."""
    return sorted({whole // parts for parts in range(1, whole + 1)})


def _with_memory(group: Cores, count: int, cores: Cores) -> Cores:
    """One of `count` groups, with its share of the memory."""
    if cores.memory is None or group.count == cores.count:
        return replace(group, memory=cores.memory)
    per_worker = cores.memory // cores.workers
    return replace(group, memory=per_worker * group.workers // math.ceil(count / cores.workers))


def _seconds(planned: Plan) -> float:
    """A structure's time on workers that have started already."""
    parts = cost.seconds(planned.work)
    return float(sum(parts.values()) - parts["start"] - parts["enlisted_worker"])


def _python_seconds(planned: Plan) -> float:
    return _ITERATION_SECONDS * planned.work.iterations
