"""Checkpoints: the loop's state as a Zarr group of plain numbers and JSON.

Format 2 holds the run's choices, and counts a relaxation's steps, which lie in a log beside it.
Format 1 has no choices, and holds all steps itself.

Each is built under another name and renamed when whole; only then is the one before it removed.
"""

import shutil
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from stdask.atomic_files import flush
from stdask.errors import InputError
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.scf.history import History
from stdask.scf.state import Record, State
from stdask.solvers.interface import Method, MixedMethod
from stdask.storage.damage import check_intact
from stdask.storage.files import flush_store, new_draft, writing
from stdask.storage.parts import load_parts, part_attributes, part_names, part_variables
from stdask.storage.result import SOLVER_STATE, Contents
from stdask.storage.stores import Variable, required, store_variables
from stdask.terms.parts import Density

FORMAT_VERSION = 2
_PREFIX = "checkpoint-"
# A stored record has these keys, in the order of Record's fields, and then its diagnostics.
_RECORD_KEYS = (
    "energy_parts",
    "mu",
    "particles",
    "residual",
    "negative_charge",
    "seconds",
    "converged",
)


@dataclass(frozen=True)
class Checkpoints:
    """The checkpoints of one run, in its work folder."""

    folder: Path

    @property
    def latest(self) -> Path | None:
        return max(self._all(), key=_number, default=None)

    def load(self, method: Method, layout: Layout, executor: Executor) -> State:
        """The latest checkpoint's state, in a layout that may differ from the saved one."""
        group = self.open()
        # Atoms that have moved far get a new grid, whose default may since have changed.
        if required(group, "density").shape != layout.shape:
            raise InputError(f"{self.latest} has another grid; start afresh with --overwrite")
        facts, depth = group.attrs, len(group.attrs["overlaps"])
        names = part_names(group)
        fields = [Density(load_parts(group, names, role, layout)) for role in _roles(depth)]
        executor.run(keep=[part for density in fields for part in density.fields])
        overlaps = np.reshape(facts["overlaps"], (depth, depth)).astype(float)
        solver = facts[SOLVER_STATE]
        return State(
            fields[0],
            History(tuple(fields[1::2]), tuple(fields[2::2]), overlaps),
            method.load_state(solver, True) if solver and isinstance(method, MixedMethod) else None,
            tuple(map(_loaded_record, facts["records"])),
            facts["expected_residual"],
        )

    def save(self, state: State, job: Contents, executor: Executor) -> None:
        """Write a checkpoint. `job` describes the input, and the next geometry if atoms move."""
        history, earlier, draft = state.history, self._all(), new_draft(self.folder)
        pairs = zip(history.residuals, history.steps, strict=True)
        fields = [state.density, *(field for pair in pairs for field in pair)]
        variables: dict[str, Variable] = {}
        for role, density in zip(_roles(len(history.steps)), fields, strict=True):
            dtype = np.float64 if role == "density" else np.float32
            variables |= part_variables(density, role, dtype=dtype)
        attributes = {
            "checkpoint_version": FORMAT_VERSION,
            **job.attributes,
            "components": state.density.spins,
            **part_attributes(state.density),
            "overlaps": history.overlaps.tolist(),
            SOLVER_STATE: state.solver and state.solver.as_json(),
            "records": [_stored_record(record) for record in state.records],
            "expected_residual": state.expected_residual,
        }
        try:
            with writing(f"a checkpoint in {self.folder}"):
                group = zarr.create_group(draft, zarr_format=3, attributes=attributes)
                store_variables(group, {**variables, **job.variables}, executor)
                flush_store(draft)
                draft.rename(self.folder / f"{_PREFIX}{max(map(_number, earlier), default=0) + 1}")
                flush(self.folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        self._remove(earlier)

    def clear(self) -> None:
        self._remove(self._all())

    def _remove(self, paths: list[Path]) -> None:
        # The oldest goes first, under another name, so that a half-deleted one is never the latest.
        for path in sorted(paths, key=_number):
            shutil.rmtree(path.rename(new_draft(self.folder)))

    def _all(self) -> list[Path]:
        return list(self.folder.glob(f"{_PREFIX}[0-9]*"))

    def open(self) -> Any:
        """The Zarr group of the latest checkpoint."""
        try:
            group: Any = zarr.open_group(self.latest, mode="r")
            version = group.attrs["checkpoint_version"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{self.latest} is damaged; start afresh with --overwrite") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{self.latest}: has format {version}, which needs a newer stdask")
        check_intact(group)
        return group


def _number(path: Path) -> int:
    return int(path.name.removeprefix(_PREFIX))


def _roles(depth: int) -> list[str]:
    return ["density", *(f"{kind}_{age}" for age in range(depth) for kind in ("residual", "step"))]


def _stored_record(record: Record) -> dict[str, Any]:
    return {**dict(zip(_RECORD_KEYS, astuple(record), strict=False)), **record.diagnostics}


def _loaded_record(stored: dict[str, Any]) -> Record:
    diagnostics = {key: value for key, value in stored.items() if key not in _RECORD_KEYS}
    return Record(*(stored[key] for key in _RECORD_KEYS), diagnostics)  # type: ignore[call-arg]
