"""The loop's `Tuning` as JSON, which keeps every bit of a double."""

from dataclasses import asdict
from typing import Any

import numpy as np

from stdask.scf.filling import Tuning
from stdask.splitting.nodes import TimeNodes


def tuning_as_json(tuning: Tuning) -> dict[str, Any]:
    """Complex arrays become lists in which real and imaginary parts alternate."""
    values = asdict(tuning)
    for name, value in (values["nodes"] or {}).items():
        if isinstance(value, np.ndarray):
            values["nodes"][name] = np.ascontiguousarray(value).view(float).tolist()
    return values


def load_tuning(values: dict[str, Any]) -> Tuning:
    nodes: dict[str, Any] = {
        name: np.array(value, float).view(complex) if isinstance(value, list) else value
        for name, value in (values["nodes"] or {}).items()
    }
    return Tuning(**{**values, "nodes": TimeNodes(**nodes) if nodes else None})
