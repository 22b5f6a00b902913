"""What one pass of the time integral has learnt for the next, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stdask.solvers.trotter.density import TracePass
from stdask.solvers.trotter.nodes import MAX_NODES, TimeNodes

# The stored names of the arrays of `TimeNodes`, in the order of its arguments.
_ARRAY_KEYS = ("times", "density_weights", "pressure_weights", "companion_weights")


@dataclass(frozen=True, eq=False)
class QuadratureState:
    """The time nodes and their error, kept for the next iteration's similar potential."""

    nodes: TimeNodes | None = None
    error: float = 0.0
    """The estimated distance to the density of the exact time integral."""
    error_ratio: float = 0.5
    """`error` over the nodes' model error. The default is typical of a potential of ions."""
    mu_offset: float = 0.0
    """The last chemical potential minus its Thomas–Fermi estimate."""
    down: "QuadratureState | None" = None
    """The state of spin down, if a fixed magnetization has each spin filled on its own."""
    traces: tuple[TracePass | None, ...] = ()
    """For a variational method, each spin's last pass, or None if it is empty. Not stored."""

    def settled(self, accuracy: float) -> bool:
        """Whether the nodes reach the accuracy, or are already as many as allowed."""
        return self.error <= accuracy or len(self.nodes or ()) >= MAX_NODES

    def as_json(self) -> dict[str, Any]:
        """The stored form. A complex array is a list of alternating real and imaginary parts."""
        stored = None
        if nodes := self.nodes:
            arrays = (
                nodes.times,
                nodes.density_weights,
                nodes.pressure_weights,
                nodes.companion_weights,
            )
            lists = (np.ascontiguousarray(array).view(float).tolist() for array in arrays)
            stored = {**dict(zip(_ARRAY_KEYS, lists, strict=True)), "top": nodes.top}
        return {
            "nodes": stored,
            "error": self.error,
            "error_ratio": self.error_ratio,
            "mu_offset": self.mu_offset,
            **({"down": self.down.as_json()} if self.down else {}),
        }

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "QuadratureState":
        nodes = None
        if stored := values["nodes"]:
            times, density, pressure, companion = (
                np.array(stored[key], float).view(complex) for key in _ARRAY_KEYS
            )
            nodes = TimeNodes(times, density, pressure, companion, stored["top"])
        down = cls.from_json(values["down"]) if "down" in values else None
        return cls(nodes, values["error"], values["error_ratio"], values["mu_offset"], down)
