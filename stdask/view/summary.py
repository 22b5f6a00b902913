"""What is known of an output: its result, or else how far its run has come."""

from pathlib import Path
from typing import Any

from stdask.storage.checkpoint import Checkpoints
from stdask.storage.output import Output
from stdask.storage.progress import read_progress
from stdask.storage.result import open_store

_HISTORY = ("energy", "residual", "mu", "seconds")


def summarize(path: Path) -> dict[str, Any]:
    """A result's attributes or a run's progress, each with `state` and `history`."""
    if progress := read_progress(path):
        output = Output(path)
        return progress | {
            "converged": False,
            "iterations": len(progress["history"]),
            "checkpoint": Checkpoints(output.work).latest is not None,
            "earlier_result": output.exists(),
        }
    store = open_store(path)
    columns = (store[f"history_{name}"][:].tolist() for name in _HISTORY)
    return {
        "state": "converged" if store.attrs["converged"] else "unconverged",
        **store.attrs,
        "shape": list(store["density"].shape),
        "history": [dict(zip(_HISTORY, row, strict=True)) for row in zip(*columns, strict=True)],
    }
