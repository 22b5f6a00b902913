"""How far a run has come, in a small file that others can read meanwhile."""

import json
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from stdask.storage.files import replace_text
from stdask.storage.lock import seems_held
from stdask.storage.output import Output

if TYPE_CHECKING:
    from stdask.scf.state import Record

RunState = Literal["running", "stopped", "failed"]


def write_progress(
    output: Output,
    state: RunState,
    records: Sequence["Record"],
    steps: list[dict[str, Any]] | None = None,
) -> None:
    """`steps` are the finished ones of a relaxation, and `records` those of the step under way."""
    history = [
        {"energy": r.energy, "residual": r.residual, "mu": r.mu, "seconds": sum(r.seconds.values())}
        for r in records
    ]
    progress = {
        "state": state,
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "updated": datetime.now(UTC).isoformat(timespec="seconds"),
        "history": history,
        **({} if steps is None else {"step_history": steps}),
    }
    _write(output, progress)


def set_state(output: Output, state: RunState) -> None:
    if progress := read_progress(output.path):
        _write(output, progress | {"state": state})


def read_progress(result_path: Path) -> dict[str, Any] | None:
    """The progress of an unfinished run. Its state is a `RunState`, or "killed"."""
    output = Output(result_path)
    try:
        progress = json.loads(_file(output).read_bytes())
        if progress["state"] == "running" and not seems_held(output.work):
            progress["state"] = "killed"
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return progress


def remove_progress(output: Output) -> None:
    _file(output).unlink(missing_ok=True)


def _write(output: Output, progress: dict[str, Any]) -> None:
    with suppress(OSError):  # not worth a run
        replace_text(_file(output), json.dumps(progress), durable=False)


def _file(output: Output) -> Path:
    return output.work / "progress.json"
