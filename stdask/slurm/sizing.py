"""How much to ask Slurm for: the fewest nodes that hold a job, and finish it in good time."""

import math
from bisect import bisect_left
from dataclasses import dataclass

from stdask.errors import InputError
from stdask.job.interface import Job
from stdask.job.planning.plan import Forecast, Plan, plan
from stdask.job.planning.useful_cores import NODE_CORES
from stdask.parallel.resources import Cores
from stdask.slurm.profile import Profile
from stdask.slurm.values import clock
from stdask.words import duration

# The bytes of a common node, for a user who describes none.
_NODE_MEMORY = 240 * 1024**3
_MOST_NODES = 4096  # where the search for a count that fits ends
# Factors on the plan's estimates. Time has the larger, as the number of iterations is a guess.
_MEMORY_RESERVE, _TIME_RESERVE = 1.3, 2
_TIME_STEP = 600  # seconds, to a multiple of which the time is rounded up
_LONGEST_REQUEST = 86400  # seconds, unless the profile gives a time
# A further thread is asked for if each then still has this many grid points, or this many seconds
# of work on orbitals in a pass.
_LEAST_POINTS_PER_THREAD = 250_000
_LEAST_PASS_SECONDS = 2.0
# Cores that are of use are added until a job takes this many seconds, and nodes until a day.
_WANTED_SECONDS = 600


@dataclass(frozen=True)
class JobRequest:
    """The resources to ask Slurm for, and the plan of the run on them."""

    profile: Profile
    forecast: Forecast

    @property
    def plan(self) -> Plan:
        return self.forecast.plan

    @property
    def node_memory(self) -> int:
        """The bytes needed on the fullest node."""
        of_workers = self.profile.tasks_on_fullest_node * self.plan.worker_memory
        if self.forecast.at_once == 1:
            return of_workers
        return max(of_workers, self.forecast.peak_memory // self.profile.nodes)

    @property
    def has_room(self) -> bool:
        return _MEMORY_RESERVE * self.node_memory <= (self.profile.memory_per_node or math.inf)

    @property
    def has_enough_nodes(self) -> bool:
        """Whether the run fits, or more nodes would get no chunk or fragment to work on."""
        work = self.plan.work
        return self.has_room or work.cores.workers >= max(work.chunks, work.solver.tasks)

    @property
    def flags(self) -> list[str]:
        """This request as flags of `stdask submit`."""
        profile, given = self.profile, self.profile.model_fields_set
        # A longer run requeues itself, but each job must finish some work that can be saved.
        least = _time_limit(self.forecast.unsaved_seconds, profile)
        longest = profile.time if "time" in given else max(_LONGEST_REQUEST, least)
        # Where nodes are shared, a job that asks for less starts sooner.
        wanted = 2 * self.node_memory
        gibibytes = min(math.ceil(wanted / 1024**3), (profile.memory_per_node or 0) / 1024**3)
        values = {
            "nodes": profile.nodes,
            "tasks": profile.task_count,
            "threads": profile.threads,
            "memory-per-node": f"{gibibytes:g}G",
            "time": clock(min(_time_limit(self.forecast.seconds, profile), longest)),
        }
        return [word for name, value in values.items() for word in (f"--{name}", str(value))]


def size_job(job: Job, profile: Profile) -> JobRequest:
    """The resources for a run: what the profile sets, with the rest chosen to suit the run."""
    given = profile.model_fields_set
    site = profile.model_copy(update={"memory_per_node": profile.memory_per_node or _NODE_MEMORY})
    if not given & {"tasks", "tasks_per_node", "threads"}:
        site = site.model_copy(update={"threads": NODE_CORES // site.tasks_per_node})
    if given & {"nodes", "tasks"}:
        return _request(job, site)

    # On one node, threads do the work of MPI's tasks at less cost.
    solver = plan(job.setup, Cores(1)).work.solver
    for_orbitals = solver.tasks * solver.task_seconds / _LEAST_PASS_SECONDS
    useful = math.ceil(max(job.setup.grid.size / _LEAST_POINTS_PER_THREAD, for_orbitals))
    useful = min(max(useful, _cores_to_finish_in(_WANTED_SECONDS, job)), max(job.times_by_cores))
    node_cores = site.tasks_per_node * site.threads
    least_nodes = math.ceil(_cores_to_finish_in(_LONGEST_REQUEST, job) / node_cores)
    alone = _request(job, site, tasks=1, threads=min(useful, node_cores))
    if alone.has_room and least_nodes == 1:
        return alone
    least_nodes = max(least_nodes, 3 if site.tasks_per_node == 1 else 2)
    counts = range(least_nodes, max(least_nodes, _MOST_NODES))
    first = bisect_left(
        counts, True, key=lambda nodes: _request(job, site, nodes=nodes).has_enough_nodes
    )
    return _request(job, site, nodes=counts.start + first)


def check_time(job: Job, profile: Profile) -> None:
    """Refuse a time limit within which the job would save nothing, however often it is requeued."""
    seconds = job.forecast(profile.cores).unsaved_seconds
    if seconds > max(0, profile.time - profile.warning_seconds):
        enough = clock(_time_limit(seconds, profile))
        raise InputError(
            f"one structure takes about {duration(seconds)} and has no checkpoint, so the time of "
            f"{clock(profile.time)} is too short; give --time {enough}"
        )


def _time_limit(seconds: float, profile: Profile) -> int:
    """The time to ask for, for work that is estimated at these seconds."""
    return _TIME_STEP * math.ceil(_TIME_RESERVE * seconds / _TIME_STEP) + (profile.margin or 0)


def _cores_to_finish_in(seconds: float, job: Job) -> int:
    """The fewest cores on which the job takes no longer, or else the most that are of use."""
    times = job.times_by_cores
    return next((cores for cores, time in times.items() if time <= seconds), max(times))


def _request(job: Job, site: Profile, **changes: int) -> JobRequest:
    profile = site.model_copy(update=changes)
    return JobRequest(profile, job.forecast(profile.cores))
