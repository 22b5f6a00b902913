"""What is known of an output path: its result, or else how far its run has come."""

from pathlib import Path
from typing import Any

from stdask.storage.checkpoint import Checkpoints
from stdask.storage.output import Output
from stdask.storage.progress import read_progress
from stdask.storage.result import open_store
from stdask.storage.steps import SCALARS

_HISTORY = ("energy", "residual", "mu", "seconds")


def summarize(path: Path) -> dict[str, Any]:
    """A result's attributes or a run's progress, each with `state` and `history`.

    A relaxation also has `step_history`, and its `history` is that of its latest step.
    """
    if progress := read_progress(path):
        output = Output(path)
        return progress | {
            "converged": False,
            "iterations": len(progress["history"]),
            "checkpoint": Checkpoints(output.work).latest is not None,
            "earlier_result": output.exists(),
        }
    store = open_store(path)
    steps = {"step_history": _rows(store, "step", SCALARS)} if store.attrs.get("steps") else {}
    return {
        "state": "converged" if store.attrs["converged"] else "unconverged",
        **store.attrs,
        "shape": list(store["density"].shape),
        "history": _rows(store, "history", _HISTORY),
        **steps,
    }


def _rows(store: Any, prefix: str, names: tuple[str, ...]) -> list[dict[str, Any]]:
    columns = (store[f"{prefix}_{name}"][:].tolist() for name in names)
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
