"""Batch scripts: the header of any job, and a run that requeues itself until it has ended."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from stdask.errors import InputError
from stdask.slurm.launch import STDASK, launcher, run_flags
from stdask.slurm.profile import Profile
from stdask.slurm.values import clock, one_line, shell_words

_SCRIPT = """\
{header}
input={input}
output={output}
requeues={requeues}
restarts=${{SLURM_RESTART_COUNT:-0}}
{mode}

# Slurm sends USR1 shortly before the time limit. The run then saves its state and exits with 3.
trap 'warned=yes; kill -USR1 "$run"' USR1
# TERM, from scancel or at the limit, reaches the run too. Stay until it has saved.
trap 'ended=yes' TERM
warned=no ended=no
{shield}
{command} &
run=$!
# A signal interrupts `wait`.
while kill -0 "$run" 2>/dev/null; do wait "$run"; done
wait "$run"
status=$?

if [[ $status == 3 && $warned == yes && $ended == no ]]; then
    if ((restarts < requeues)); then
        echo "Requeueing job $SLURM_JOB_ID: $((restarts + 1)) of at most $requeues times."
        scontrol requeue "$SLURM_JOB_ID" && exit 3
    fi
    echo "Not requeued, after $restarts restarts. To go on, submit again with --resume."
fi
exit "$status"
"""
_SHIELD = """
# Open MPI's mpiexec kills its ranks within a second of TERM, so only they may hear of it.
shield=()
if {mpiexec} --version 2>&1 | grep -q open-mpi && env --block-signal=TERM true 2>/dev/null; then
    shield=(env --block-signal=TERM)
fi
"""
_RESUME = "mode=--resume"
_OVERWRITE_THEN_RESUME = "if ((restarts == 0)); then mode=--overwrite; else mode=--resume; fi"


@dataclass(frozen=True)
class Submission:
    """A command such as `run` to submit. It resumes from `output` unless told to overwrite."""

    input_file: Path
    output: Path
    overwrite: bool = False
    command: str = "run"

    @property
    def stem(self) -> Path:
        """The result's path without its suffix. The log is STEM-JOBID.log, the script .sbatch."""
        return self.output.absolute().with_suffix("")


def batch_script(job: Submission, profile: Profile) -> str:
    options = [f"--signal=B:USR1@{profile.warning_seconds}", "--requeue", "--open-mode=append"]
    run = f'{shell_words(*STDASK)} {job.command} "$input" -o "$output" "$mode"'
    run += " " + shell_words(*run_flags(profile))
    words, shield = launcher(profile), ""
    if words:
        run = f"{shell_words(*words)} \\\n    {run}"
        if Path(words[0]).name.startswith(("mpiexec", "mpirun")):
            shield, run = _SHIELD.format(mpiexec=shell_words(words[0])), f'"${{shield[@]}}" {run}'
    return _SCRIPT.format(
        header=header(profile, job.stem, options),
        input=shell_words(job.input_file.absolute()),
        output=shell_words(job.output.absolute()),
        requeues=profile.requeues,
        mode=_OVERWRITE_THEN_RESUME if job.overwrite else _RESUME,
        shield=shield,
        command=run,
    )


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
