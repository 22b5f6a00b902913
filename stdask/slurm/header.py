"""The top of a batch script: what it asks Slurm for, and the site's set-up."""

import re
import shlex
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from stdask.errors import InputError
from stdask.slurm.profile import Profile
from stdask.slurm.values import clock, one_line


def header(profile: Profile, stem: Path, options: Sequence[str] = ()) -> str:
    """The header of a job that logs to STEM-JOBID.log, with further `options` for sbatch."""
    memory, tasks, nodes = profile.memory_per_node, profile.task_count, profile.nodes
    request = {
        "job-name": re.sub(r"[^\w.+-]", "_", stem.name, flags=re.ASCII),
        "partition": profile.partition,
        "account": profile.account,
        "time": clock(profile.time),
        "nodes": nodes,
        "ntasks": tasks,
        # Left to itself, Slurm may fill the first nodes and give the last a single task.
        "ntasks-per-node": None if tasks % nodes else tasks // nodes,
        "cpus-per-task": profile.threads,
        "mem": memory and f"{memory // 1024**2}M",
        "output": _log_pattern(stem),
    }
    named = [f"--{name}={value}" for name, value in request.items() if value]
    directives = [f"#SBATCH {option}" for option in (*named, *options, *profile.directives)]
    setup = ["", "set -e", *profile.setup, "set +e"] if profile.setup else []
    return "\n".join(["#!/bin/bash", *directives, *setup, ""])


def requested_options(script: str) -> list[str]:
    """The directives at the top of a script, as arguments for sbatch."""
    top = takewhile(lambda line: line.startswith("#"), script.splitlines())
    lines = (line.removeprefix("#SBATCH ") for line in top if line.startswith("#SBATCH "))
    return [word for line in lines for word in shlex.split(line, comments=True)]


def _log_pattern(stem: Path) -> str:
    """The log's name in sbatch's quoting, in which $ is plain text and % starts a placeholder."""
    text = one_line(str(stem))
    if "\\" in text:
        raise InputError(f"{stem}: Slurm cannot write a log to a path with a backslash")
    pattern = text.replace("%", "%%").replace('"', '\\"') + "-%j.log"
    return pattern if shlex.quote(pattern) == pattern else f'"{pattern}"'
