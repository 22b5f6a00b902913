"""A run's memory and time, each a sum of counts ("features") times fitted constants.

workflows/benchmarks/cost_model.py fits the constants, and checks them.
"""

import math
import operator
from dataclasses import dataclass

from stdask.parallel.resources import Cores
from stdask.solvers.cost import PassCost

BYTES = {
    "process": 220e6,
    "atom": 100.0,
    "point": 20.0,
    "refined_point": 22.0,
    "history_point": 8.0,
    "poisson_point": 7.5,
    "traded_point": 8.0,
    "window_point": 31.0,
    "coarse_point": 230.0,
    "solver_byte": 1.0,
    "chunk": 6e5,
    "solvent_point": 110.0,
    "held_pair": 38.0,
}
SECONDS = {
    "start": 1.3,
    "atom": 1.3e-4,
    "convolved_point": 1.2e-8,
    "point": 1.2e-7,
    "refined_point": 1.5e-7,
    "coarse_point": 1.3e-6,
    "solver_second": 1.0,
    "solvent_point": 1.2e-6,
    "dispersion_pair": 1e-7,
    "own_chunk": 0.0092,
    "scheduled_iteration": 0.081,
    "scheduled_chunk": 0.11,
    "traded_byte": 6.5e-10,
    # The next four are spent by the driver and the scheduler, which work alone.
    "driver_atom": 9e-7,
    "enlisted_worker": 0.015,
    "worker_iteration": 0.0064,
    "solver_task": 7e-4,
    # Assumed for each node, and never measured: a network of 100 Gbit/s, and 1.5 GB/s to disk.
    "network_byte": 8 / 100e9,
    "stored_byte": 1 / 1.5e9,
}
# What stays in memory however much is spilled: a field and its transform, or one density task.
_UNSPILLED_BYTES_PER_POINT = 16
_BYTES_PER_TASK_POINT = 40
# Assumed: the share of a block's work that only one of its threads does.
_UNSHARED = 0.02


@dataclass(frozen=True)
class Workload:
    """The plain numbers that decide the cost of a run."""

    atoms: int
    points: int
    xc_points: int
    poisson_points: int
    """The points that a Poisson solve holds at once: in an open box, several times the grid."""
    coarse_points: int
    """The points that a solve on the preconditioner's grid holds at once."""
    chunks: int
    coarse_chunks: int
    traded_bytes: float
    """The bytes of an iteration's halos and transposes, whether or not they leave their worker."""
    stored_bytes: int
    solver: PassCost
    iterations: int
    history: int
    """The number of steps that the mixer remembers at the end of the run."""
    cores: Cores
    distributed: bool
    solvent_points: int = 0
    dispersion: tuple[int, float, float] = (1, 0.0, 0.0)
    """For dispersion: the number of tasks, the atom pairs of each, and those each holds at once."""

    @property
    def refined_points(self) -> int:
        """The points of the xc term's grid, if it has one of its own."""
        return self.xc_points * (self.xc_points != self.points)

    @property
    def running_tasks(self) -> int:
        """How many of the solver's tasks are under way at once."""
        return min(self.solver.tasks, self.cores.workers * (self.cores.threads // self.solver.team))


def memory_features(work: Workload) -> dict[str, float]:
    """The count that each constant of `BYTES` multiplies, for all processes at their peak."""
    return {
        "process": work.cores.workers + work.distributed + work.cores.mpi,
        "atom": work.atoms,
        "point": work.points,
        "refined_point": work.refined_points,
        "history_point": work.history * work.points,
        "poisson_point": work.poisson_points,
        "traded_point": work.poisson_points * work.distributed,
        "window_point": work.running_tasks * work.solver.window_points,
        "coarse_point": work.coarse_points,
        "solver_byte": work.solver.kept_bytes + work.running_tasks * work.solver.task_bytes,
        "solvent_point": work.solvent_points,
        "held_pair": min(work.dispersion[0], work.cores.count) * work.dispersion[2],
        # An iteration's graph has some hundred tasks for each chunk.
        "chunk": work.chunks - 1,
    }


def time_features(work: Workload) -> dict[str, float]:
    """The count that each constant of `SECONDS` multiplies, along the whole run's critical path."""
    cores, solver, iterations = work.cores, work.solver, work.iterations
    speed_up = 1 / (_UNSHARED + (1 - _UNSHARED) / solver.team)
    rounds = math.ceil(solver.tasks / work.running_tasks) / speed_up
    share, scheduled = _share(work.chunks, cores), work.distributed and not cores.mpi
    traded = iterations * work.traded_bytes
    return {
        "start": 1 + work.distributed,
        "atom": work.atoms * share,
        "convolved_point": iterations * solver.convolutions * rounds * solver.window_points,
        "point": iterations * work.points * share,
        "refined_point": iterations * work.refined_points * share,
        "coarse_point": iterations * work.coarse_points * _share(work.coarse_chunks, cores),
        "solver_second": iterations * rounds * solver.task_seconds,
        "solvent_point": iterations * work.solvent_points * share,
        "dispersion_pair": math.ceil(work.dispersion[0] / cores.count) * work.dispersion[1],
        "own_chunk": iterations * (work.chunks / cores.workers - 1) * (not scheduled),
        "scheduled_iteration": iterations * work.distributed,
        "scheduled_chunk": iterations * work.chunks * scheduled,
        "traded_byte": traded * _leaving(cores.workers),
        "driver_atom": work.atoms,
        "enlisted_worker": cores.workers * work.distributed,
        "worker_iteration": iterations * cores.workers * cores.mpi,
        "solver_task": iterations * solver.tasks * bool(solver.kept_bytes),
        "network_byte": traded * _leaving(cores.nodes),
        "stored_byte": work.stored_bytes / cores.nodes,
    }


def _share(chunks: int, cores: Cores) -> float:
    """The share of the chunks that the busiest thread has."""
    return math.ceil(math.ceil(chunks / cores.workers) / cores.threads) / chunks


def _leaving(places: int) -> float:
    """The share of all traded data that one of `places` workers or nodes sends to the others."""
    return (1 - 1 / places) / places


def peak_memory(work: Workload) -> int:
    return round(sum(_weighted(BYTES, memory_features(work)).values()))


def worker_memory(work: Workload) -> int:
    """The peak memory of the fullest worker, in bytes."""
    if not work.distributed:
        return peak_memory(work)
    parts, workers = _weighted(BYTES, memory_features(work)), work.cores.workers
    del parts["process"]
    counts = {"coarse_point": work.coarse_chunks}
    counts |= dict.fromkeys(("window_point", "solver_byte"), work.solver.tasks)
    shares = (math.ceil((n := counts.get(name, work.chunks)) / workers) / n for name in parts)
    return round(BYTES["process"] + sum(map(operator.mul, parts.values(), shares)))


def least_memory(work: Workload) -> int:
    """The bytes that the workers need for arrays even if they spill all that they can to disk."""
    task = max(
        _BYTES_PER_TASK_POINT * work.solver.window_points + work.solver.task_bytes,
        BYTES["coarse_point"] * work.coarse_points / work.coarse_chunks,
    )
    return round(max(task, _UNSPILLED_BYTES_PER_POINT * work.points) + work.solver.unspilled_bytes)


def seconds(work: Workload) -> dict[str, float]:
    """The run's seconds, by feature."""
    return _weighted(SECONDS, time_features(work))


def _weighted(constants: dict[str, float], features: dict[str, float]) -> dict[str, float]:
    return {name: constants[name] * amount for name, amount in features.items()}
