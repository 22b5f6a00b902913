"""What is measured in one run of a series."""

import math
import os
import platform
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import psutil

from stdask.storage.result import open_store

_LOOP_PHASES = ("density", "halo", "poisson", "mixing")
PHASES = ("setup", *_LOOP_PHASES, "io", "other")
_NO_TIMES = (math.nan,) * len(PHASES)


def _number(units: str | None = None) -> Any:
    return field(default=math.nan, metadata={"units": units} if units else {})


@dataclass(frozen=True)
class Measurement:
    """The time, memory and outcome of one run. Each field is a variable of the stored dataset."""

    status: str = "pending"
    """One of pending, converged, unconverged and failed."""
    message: str = ""
    wall_time: float = _number("s")
    phase_time: tuple[float, ...] = field(default=_NO_TIMES, metadata={"units": "s"})
    iterations: float = _number()
    residual: float = _number()
    energy: float = _number("hartree")
    chunks: float = _number()
    peak_memory: float = _number("byte")
    bytes_moved: float = _number("byte")
    transfer_time: float = _number("s")
    version: str = ""
    """The version of stdask that made the run."""
    host: str = ""
    processor: str = ""
    host_cores: float = _number()
    host_memory: float = _number("byte")

    @property
    def final(self) -> bool:
        """Whether the run came to its end, so that repeating it would tell nothing new."""
        return self.status in ("converged", "unconverged")

    @classmethod
    def of_result(cls, path: Path, wall_time: float) -> Self:
        result: Any = open_store(path)
        facts = result.attrs
        seconds = {
            "setup": facts["seconds"]["setup"],
            **{name: float(np.sum(result[f"history_seconds_{name}"][:])) for name in _LOOP_PHASES},
            "io": facts["seconds"]["io"],
        }
        return cls(
            status="converged" if facts["converged"] else "unconverged",
            wall_time=wall_time,
            phase_time=(*seconds.values(), wall_time - sum(seconds.values())),
            iterations=facts["iterations"],
            residual=facts["residual"],
            energy=facts["energy"],
            chunks=result["density"].nchunks,
            peak_memory=facts["peak_memory"],
            bytes_moved=facts["bytes_moved"],
            transfer_time=facts["transfer_seconds"],
            version=facts["versions"]["stdask"],
        )

    def on_this_host(self) -> Self:
        return replace(
            self,
            host=platform.node(),
            processor=_processor(),
            host_cores=os.cpu_count() or math.nan,
            host_memory=psutil.virtual_memory().total,
        )


def _processor() -> str:
    # On Linux, `platform` knows only the architecture.
    with suppress(OSError):
        if model := re.search(r"^model name\s*:(.+)", Path("/proc/cpuinfo").read_text(), re.M):
            return " ".join(model[1].split())
    return platform.processor() or platform.machine()
