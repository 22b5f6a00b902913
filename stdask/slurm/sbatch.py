"""Handing a job to Slurm."""

import re
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

from stdask.errors import InputError, RunError
from stdask.slurm.script import requested_options


def submit(script: str, stem: Path) -> str:
    """Queue a script that logs to `stem`, keep it as STEM-JOBID.sbatch, and return the job's id."""
    if not shutil.which("sbatch"):
        raise InputError(
            "sbatch is not on the PATH; submit from a login node, or see the script with --dry-run"
        )
    draft = Path(f"{stem}-draft{uuid.uuid4().hex[:8]}.sbatch")
    try:
        # Slurm drops a job without a word if the folder of its log is missing.
        draft.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(script, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{draft.parent}: cannot be written ({error.strerror})") from None
    try:
        job_id = _sbatch(draft, requested_options(script))
        draft.replace(f"{stem}-{job_id}.sbatch")
    finally:
        draft.unlink(missing_ok=True)
    return job_id


def _sbatch(script: Path, options: list[str]) -> str:
    # Variables such as SBATCH_ACCOUNT override a script's directives, but not the command line.
    reply = subprocess.run(
        ["sbatch", "--parsable", *options, str(script)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if reply.returncode:
        raise RunError(f"Slurm refused the job:\n{(reply.stderr or reply.stdout).strip()}")
    sys.stderr.write(reply.stderr)
    # Sites wrap sbatch in scripts that add lines of their own, or that drop --parsable.
    ids = re.findall(r"^(?:Submitted batch job )?(\d+)(?:;.*| on cluster .*)?$", reply.stdout, re.M)
    if not ids:
        raise RunError(f"sbatch gave no job id, but {reply.stdout.strip()!r}; check squeue")
    return ids[-1]
