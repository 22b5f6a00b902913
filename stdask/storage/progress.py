"""How far a run has come, in a small file that others can read meanwhile."""

import json
import os
import shutil
import socket
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from stdask.storage.checkpoint import Checkpoints
from stdask.storage.files import replace_text
from stdask.storage.lock import seems_held
from stdask.storage.output import Output
from stdask.storage.step_log import StepLog
from stdask.storage.steps import step_scalars

if TYPE_CHECKING:
    from stdask.scf.state import Record


def write_progress(
    output: Output, records: Sequence["Record"], facts: Mapping[str, Any] | None = None
) -> None:
    """Write the progress file. `facts` are further keys, such as the step under way."""
    history = [
        {"energy": r.energy, "residual": r.residual, "mu": r.mu, "seconds": sum(r.seconds.values())}
        for r in records
    ]
    progress = {
        "state": "running",
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "updated": datetime.now(UTC).isoformat(timespec="seconds"),
        "history": history,
        **(facts or {}),
    }
    _write(output, progress)


def set_state(output: Output, state: Literal["stopped", "failed"]) -> None:
    with suppress(OSError, ValueError, TypeError):
        _write(output, json.loads(_file(output).read_bytes()) | {"state": state})


def read_progress(result_path: Path) -> dict[str, Any] | None:
    """The progress of an unfinished run. Its state is running, stopped, failed or killed."""
    output = Output(result_path)
    try:
        progress = json.loads(_file(output).read_bytes())
        if progress["state"] == "running" and not seems_held(output.work):
            progress["state"] = "killed"
        if (count := progress.pop("logged_steps", None)) is not None:
            log = StepLog(output.steps, count)
            progress["step_history"] = step_scalars(log.open(), count) if log else []
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return progress


def remove_progress(output: Output) -> None:
    """Delete the progress file, and the log of steps too unless a checkpoint may count them."""
    _file(output).unlink(missing_ok=True)
    if not Checkpoints(output.work).latest:
        shutil.rmtree(output.steps, ignore_errors=True)


def _write(output: Output, progress: dict[str, Any]) -> None:
    with suppress(OSError):  # A report that cannot be written must not end the run.
        replace_text(_file(output), json.dumps(progress), durable=False)


def _file(output: Output) -> Path:
    return output.work / "progress.json"
