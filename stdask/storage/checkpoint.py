"""Checkpoints, format 1: the loop's state as a Zarr group of plain numbers and JSON.

Each is built under another name and renamed when whole; only then is the one before it removed.
"""

import shutil
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from stdask.errors import InputError
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.scf.loop import Record, State
from stdask.scf.mixing import PulayMixer
from stdask.solvers.trotter.state import load_tuning, tuning_as_json
from stdask.storage.files import flush, flush_tree, writing
from stdask.storage.stores import AXES, Variable, load_field, store_variables

FORMAT_VERSION = 1
_PREFIX = "checkpoint-"


@dataclass(frozen=True)
class Checkpoints:
    folder: Path

    @property
    def latest(self) -> Path | None:
        return max(self._all(), key=_number, default=None)

    def physics(self) -> dict[str, str]:
        return self._open().attrs["physics"]

    def load(self, layout: Layout, executor: Executor) -> State:
        """The latest state, in any layout."""
        group = self._open()
        facts, depth = group.attrs, len(group.attrs["overlaps"])
        fields = [load_field(group, name, layout) for name in _field_names(depth)]
        executor.run(keep=fields)
        overlaps = np.reshape(facts["overlaps"], (depth, depth)).astype(float)
        return State(
            fields[0],
            PulayMixer(tuple(fields[1::2]), tuple(fields[2::2]), overlaps),
            load_tuning(facts["tuning"]),
            tuple(Record(**record) for record in facts["records"]),
            facts["expected_residual"],
        )

    def save(self, state: State, physics: dict[str, str], executor: Executor) -> None:
        history, earlier, draft = state.history, self._all(), self.folder / "draft"
        pairs = zip(history.residuals, history.steps, strict=True)
        fields = [state.density, *(field for pair in pairs for field in pair)]
        axes = AXES[: len(state.density.layout.shape)]
        variables = {
            name: Variable(axes, field, dtype=np.float32 if index else np.float64)
            for index, (name, field) in enumerate(
                zip(_field_names(len(history.steps)), fields, strict=True)
            )
        }
        attributes = {
            "checkpoint_version": FORMAT_VERSION,
            "physics": physics,
            "overlaps": history.overlaps.tolist(),
            "tuning": tuning_as_json(state.tuning),
            "records": [asdict(record) for record in state.records],
            "expected_residual": state.expected_residual,
        }
        try:
            with writing(f"a checkpoint in {self.folder}"):
                group = zarr.create_group(draft, zarr_format=3, attributes=attributes)
                store_variables(group, variables, executor)
                flush_tree(draft)
                draft.rename(self.folder / f"{_PREFIX}{max(map(_number, earlier), default=0) + 1}")
                flush(self.folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        self._remove(earlier)

    def clear(self) -> None:
        self._remove(self._all())

    def _remove(self, paths: list[Path]) -> None:
        # Oldest first, and under another name, so that half of one is never the latest.
        for path in sorted(paths, key=_number):
            shutil.rmtree(path.rename(self.folder / "draft"))

    def _all(self) -> list[Path]:
        return list(self.folder.glob(f"{_PREFIX}[0-9]*"))

    def _open(self) -> Any:
        try:
            group: Any = zarr.open_group(self.latest, mode="r")
            version = group.attrs["checkpoint_version"]
        except (OSError, ValueError, KeyError):
            raise InputError(f"{self.latest} is damaged; start afresh with --overwrite") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{self.latest}: has format {version}, which needs a newer stdask")
        return group


def _number(path: Path) -> int:
    return int(path.name.removeprefix(_PREFIX))


def _field_names(depth: int) -> list[str]:
    return ["density", *(f"{kind}_{age}" for age in range(depth) for kind in ("residual", "step"))]
