"""The orbitals of a pass, which stay on their workers as the start of the next."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stdask.arrays import Array
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.bands import Bands
from stdask.solvers.kohn_sham.plane_waves import KPoint


class Channel(NamedTuple):
    """One eigenproblem."""

    box: int
    spin: int
    kpoint: KPoint


@dataclass(frozen=True, eq=False)
class Orbitals:
    """Those of one channel, with what the driver knows of them."""

    rows: Lazy
    bands: Bands
    cell: Array
    """Of the box that they were found in."""
    mu: float = math.nan


@dataclass(frozen=True, eq=False)
class OrbitalState:
    """All channels. A checkpoint holds none: solving again costs less than storing them."""

    channels: dict[Channel, Orbitals] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        return {}
