"""What a run costs in memory and time: sums of plain features, each with one fitted constant.

workflows/benchmarks/cost_model.py fits the constants, and checks them.
"""

import math
from dataclasses import dataclass

from stdask.solvers.interface import PassCost

BYTES = {
    "process": 240e6,
    "atom": 100.0,
    "point": 20.0,
    "history_point": 8.0,
    "poisson_point": 4.2,
    "window_point": 32.0,
    "coarse_point": 260.0,
    "solver_byte": 1.0,
    "chunk": 3e5,
}
SECONDS = {
    "start": 1.9,
    "atom": 1.3e-4,
    "convolved_point": 9.4e-9,
    "point": 2.1e-7,
    "coarse_point": 7.4e-7,
    "solver_second": 1.0,
    "scheduled_iteration": 0.099,
    "scheduled_chunk": 0.14,
    "local_chunk": 0.016,
}
# What stays in memory however much is spilled: a field and its transform, or one density task.
_UNSPILLED_BYTES_PER_POINT = 16
_BYTES_PER_TASK_POINT = 40


@dataclass(frozen=True)
class Workload:
    """The plain numbers that decide the cost of a run."""

    atoms: int
    points: int
    poisson_points: int
    """An open box is doubled along each axis."""
    coarse_points: int
    """Of the preconditioner's grid, which one task holds."""
    chunks: int
    solver: PassCost
    iterations: int
    history: int
    """The steps that the mixer remembers in the end."""
    workers: int
    threads: int
    distributed: bool

    @property
    def cores(self) -> int:
        return self.workers * self.threads


def memory_features(work: Workload) -> dict[str, float]:
    """Of all processes together, at their peak."""
    return {
        "process": work.workers + work.distributed,
        "atom": work.atoms,
        "point": work.points,
        "history_point": work.history * work.points,
        "poisson_point": work.poisson_points,
        "window_point": min(work.cores, work.solver.tasks) * work.solver.window_points,
        "coarse_point": work.coarse_points,
        "solver_byte": work.solver.kept_bytes
        + min(work.cores, work.solver.tasks) * work.solver.task_bytes,
        # The driver holds an iteration's graph, of some 130 tasks for each chunk.
        "chunk": work.chunks - 1,
    }


def time_features(work: Workload) -> dict[str, float]:
    """Along the critical path of the whole run."""
    rounds = math.ceil(work.solver.tasks / work.cores) / work.solver.team
    busy = min(work.cores, work.chunks)
    return {
        "start": 1 + work.distributed,
        "atom": work.atoms / busy,
        "convolved_point": work.iterations
        * work.solver.convolutions
        * rounds
        * work.solver.window_points,
        "point": work.iterations * work.points / busy,
        "coarse_point": work.iterations * work.coarse_points,
        "solver_second": work.iterations * rounds * work.solver.task_seconds,
        "scheduled_iteration": work.iterations * work.distributed,
        "scheduled_chunk": work.iterations * work.chunks * work.distributed,
        "local_chunk": work.iterations * (work.chunks - 1) * (not work.distributed),
    }


def peak_memory(work: Workload) -> int:
    return round(_weighted(BYTES, memory_features(work)))


def worker_memory(work: Workload, preconditions: bool) -> int:
    """The peak of a worker. One of them holds the preconditioner's grid too."""
    if not work.distributed:
        return peak_memory(work)
    features = memory_features(work)
    whole = {"process": 1, "chunk": 0, "coarse_point": work.coarse_points * preconditions}
    share = math.ceil(work.chunks / work.workers) / work.chunks
    return round(_weighted(BYTES, {name: n * share for name, n in features.items()} | whole))


def least_memory(work: Workload) -> int:
    """What the workers need for arrays even if they spill all that they can."""
    task = max(
        _BYTES_PER_TASK_POINT * work.solver.window_points + work.solver.task_bytes,
        BYTES["coarse_point"] * work.coarse_points,
    )
    return round(max(task, _UNSPILLED_BYTES_PER_POINT * work.points))


def seconds(work: Workload) -> float:
    return _weighted(SECONDS, time_features(work))


def _weighted(constants: dict[str, float], features: dict[str, float]) -> float:
    return sum(constants[name] * amount for name, amount in features.items())
