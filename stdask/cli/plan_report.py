"""The output of `stdask plan`, as text and as JSON."""

import json
from typing import Any

from stdask.cli.rows import hint_rows, in_chunks, setup_rows, time_row
from stdask.cli.terminal import Rows, print_rows
from stdask.job.planning.plan import Plan, disk_size, output_size
from stdask.setup.setup import Setup
from stdask.slurm.sizing import JobRequest
from stdask.words import counted, in_bytes


def print_text(setup: Setup, here: Plan, request: JobRequest, command: str) -> None:
    output, disk = in_bytes(output_size(setup)), in_bytes(disk_size(setup))
    print_rows([*setup_rows(setup), ("output", f"{output}; with checkpoints, up to {disk}")])
    print("\nOn this machine")
    print_rows([*_rows(here), *hint_rows(setup, here)])

    profile = request.profile
    nodes = counted(profile.nodes, "node")
    print(f"\nOn a cluster: {nodes} of {(profile.memory_per_node or 0) / 1024**3:g}G")
    rows = _rows(request.plan)
    if profile.nodes > 1 and request.plan.fits:
        rows.append(("", "a projection, from runs on one machine"))
    if not request.has_room:
        advice = "little memory to spare; take more nodes, or fewer tasks with more threads each"
        rows.append(("warning", advice))
    print_rows([*rows, ("submit", command)])


def print_json(setup: Setup, here: Plan, request: JobRequest, command: str) -> None:
    profile = request.profile
    cluster = {
        "nodes": profile.nodes,
        "tasks": profile.task_count,
        "memory_per_node": profile.memory_per_node,
        **_fields(request.plan),
        "command": command,
    }
    system = {
        "atoms": setup.atom_count,
        "shape": setup.grid.shape,
        "halo": setup.resolved_method()["halo"],
        "output_size": output_size(setup),
        "disk_size": disk_size(setup),
    }
    print(json.dumps({**system, **_fields(here), "cluster": cluster}, indent=2))


def _fields(plan: Plan) -> dict[str, Any]:
    return {
        "workers": plan.work.cores.workers,
        "threads": plan.work.cores.threads,
        "chunks": plan.layout.largest_chunk,
        "chunk_count": len(plan.layout),
        "halo_overhead": plan.halo_overhead,
        "memory_per_worker": plan.worker_memory,
        "peak_memory": plan.peak_memory,
        "fits": plan.fits,
        "iterations": plan.work.iterations,
        "seconds": plan.seconds,
    }


def _rows(plan: Plan) -> Rows:
    work = plan.work
    workers = counted(work.cores.workers, "worker") if work.distributed else "1 process"
    memory = f"{in_bytes(plan.worker_memory)} per worker"
    if work.distributed:
        memory = f"up to {memory}, {in_bytes(plan.peak_memory)} for all processes"
    rows = [
        ("cores", f"{workers} of {counted(work.cores.threads, 'thread')}"),
        ("chunks", f"{in_chunks(plan.layout)}; halos add {plan.halo_overhead:.0%} to their points"),
        ("memory", memory + _verdict(plan)),
    ]
    if plan.fits:
        rows.append(time_row(plan))
    return rows


def _verdict(plan: Plan) -> str:
    if plan.memory is None or plan.peak_memory <= plan.memory:
        return ""
    outcome = "spills to disk, which is slower" if plan.fits else "does not fit"
    return f"; with {in_bytes(plan.memory)} it {outcome}"
