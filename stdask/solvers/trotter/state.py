"""The loop's `QuadratureState` as JSON, which keeps every bit of a double."""

from dataclasses import asdict
from typing import Any

import numpy as np

from stdask.solvers.trotter.nodes import TimeNodes
from stdask.solvers.trotter.solver import QuadratureState


def tuning_as_json(quadrature: QuadratureState) -> dict[str, Any]:
    """Complex arrays become lists in which real and imaginary parts alternate."""
    values = asdict(quadrature)
    for name, value in (values["nodes"] or {}).items():
        if isinstance(value, np.ndarray):
            values["nodes"][name] = np.ascontiguousarray(value).view(float).tolist()
    return values


def load_tuning(values: dict[str, Any]) -> QuadratureState:
    nodes: dict[str, Any] = {
        name: np.array(value, float).view(complex) if isinstance(value, list) else value
        for name, value in (values["nodes"] or {}).items()
    }
    return QuadratureState(**{**values, "nodes": TimeNodes(**nodes) if nodes else None})
