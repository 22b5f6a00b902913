"""The output of `stdask plan`, as text and as JSON."""

import json
from typing import Any

from stdask.cli.rows import hint_rows, in_chunks, setup_rows
from stdask.cli.terminal import Rows, print_rows
from stdask.job.interface import Job
from stdask.job.planning.plan import Forecast, Plan
from stdask.slurm.sizing import JobRequest
from stdask.words import counted, duration, in_bytes


def print_text(job: Job, here: Forecast, request: JobRequest, command: str) -> None:
    output, disk = in_bytes(job.output_size), in_bytes(job.disk_size)
    storage = ("output", f"{output}; with checkpoints, up to {disk}")
    print_rows([*setup_rows(job.setup), *job.rows(), storage])
    print("\nOn this machine")
    print_rows([*_rows(here), *hint_rows(job.setup, here.plan)])

    profile = request.profile
    nodes = counted(profile.nodes, "node")
    print(f"\nOn a cluster: {nodes} of {(profile.memory_per_node or 0) / 1024**3:g}G")
    rows = _rows(request.forecast)
    if profile.nodes > 1 and request.plan.fits:
        rows.append(("", "a projection, from runs on one machine"))
    if not request.has_room:
        advice = "little memory to spare; take more nodes, or fewer tasks with more threads each"
        rows.append(("warning", advice))
    rows.append(("scaling", _scaling(job, request)))
    print_rows([*rows, ("submit", command)])


def print_json(job: Job, here: Forecast, request: JobRequest, command: str) -> None:
    profile = request.profile
    cluster = {
        "nodes": profile.nodes,
        "tasks": profile.task_count,
        "memory_per_node": profile.memory_per_node,
        **_fields(request.forecast),
        "command": command,
    }
    system = {
        "atoms": job.setup.atom_count,
        "shape": job.setup.grid.shape,
        "halo": job.setup.resolved_method()["halo"],
        "output_size": job.output_size,
        "disk_size": job.disk_size,
        "useful_cores": max(job.times_by_cores),
    }
    print(json.dumps({**system, **_fields(here), "cluster": cluster}, indent=2))


def _fields(forecast: Forecast) -> dict[str, Any]:
    plan = forecast.plan
    return {
        "workers": plan.work.cores.workers,
        "threads": plan.work.cores.threads,
        "chunks": plan.layout.largest_chunk,
        "chunk_count": len(plan.layout),
        "halo_overhead": plan.halo_overhead,
        "memory_per_worker": plan.worker_memory,
        "peak_memory": forecast.peak_memory,
        "fits": plan.fits,
        "iterations": plan.work.iterations,
        "at_once": forecast.at_once,
        "seconds": forecast.seconds,
    }


def _rows(forecast: Forecast) -> Rows:
    plan, work = forecast.plan, forecast.plan.work
    workers = counted(work.cores.workers, "worker") if work.distributed else "1 process"
    memory = f"{in_bytes(plan.worker_memory)} per worker"
    if work.distributed or forecast.at_once > 1:
        memory = f"up to {memory}, {in_bytes(forecast.peak_memory)} for all processes"
    team = f"{workers} of {counted(work.cores.threads, 'thread')}"
    if forecast.at_once > 1:
        team += f" for each of {forecast.at_once} structures at once"
    rows = [
        ("cores", team),
        ("chunks", f"{in_chunks(plan.layout)}; halos add {plan.halo_overhead:.0%} to their points"),
        ("memory", memory + _verdict(plan)),
    ]
    if plan.fits:
        rows.append(("time", f"about {duration(forecast.seconds)}, {forecast.assumption}"))
    return rows


def _scaling(job: Job, request: JobRequest) -> str:
    useful, seconds = max(job.times_by_cores.items())
    text = f"more than {counted(useful, 'core')} would be wasted"
    asked = request.profile.cores.count
    if asked < useful:
        return f"{text}; on those it takes about {duration(seconds)}"
    return f"{text}, and this job has {asked:,}" if asked >= 2 * useful else text


def _verdict(plan: Plan) -> str:
    if plan.memory is None or plan.peak_memory <= plan.memory:
        return ""
    outcome = "spills to disk, which is slower" if plan.fits else "does not fit"
    return f"; with {in_bytes(plan.memory)} it {outcome}"
