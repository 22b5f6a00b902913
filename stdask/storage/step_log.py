"""The finished steps of a job under way: a Zarr group that grows by rows.

Steps are on the disk before a checkpoint counts them. Rows beyond that count are written again
after a resume. Readers go by the consolidated metadata, which is replaced last.
"""

import shutil
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore

from stdask.atomic_files import flush, replacing
from stdask.errors import InputError
from stdask.storage.damage import check_intact
from stdask.storage.files import writing
from stdask.storage.parts import stored_field
from stdask.storage.steps import Geometry, Step, read_rows, read_steps, row_variables, step_count
from stdask.storage.stores import Variable, read_whole, required

# Each step rewrites the last chunk, so that must be small; but cluster file systems dislike many
# small files. A chunk has this many steps, or fewer if they would exceed this many bytes.
_CHUNK_STEPS, _CHUNK_BYTES = 256, 1 << 23


@dataclass(frozen=True)
class StepLog:
    """A job's steps: `written` of them are on the disk, and the rest are `waiting` in memory."""

    folder: Path
    written: int = 0
    waiting: tuple[Step, ...] = ()

    @classmethod
    def of_steps(cls, folder: Path, steps: Iterable[Step]) -> "StepLog":
        log = cls(folder)
        for step in steps:
            log = (log.flushed() if len(log.waiting) == _CHUNK_STEPS else log).plus(step)
        return log.flushed()

    @classmethod
    def of_checkpoint(cls, folder: Path, checkpoint: Any) -> tuple["StepLog", Geometry]:
        """The steps that a checkpoint counts, and the geometry of the step under way."""
        if "pending_cell" in checkpoint:  # A checkpoint of stdask 0.1 holds the steps itself.
            [pending] = read_rows(checkpoint, "pending", Geometry)
            return cls.of_steps(folder, read_steps(checkpoint)), pending
        [pending] = read_rows(checkpoint, "next", Geometry)
        log = cls(folder, read_whole(required(checkpoint, "next_number")).item())
        if log:
            check_intact(log.open())
        return log, pending

    def bookmark(self, pending: Geometry) -> dict[str, Variable]:
        """The variables by which a checkpoint records the count of steps and the next geometry."""
        number = Variable(("next",), np.array([self.written]))
        return {"next_number": number, **row_variables([pending], "next", Geometry)}

    def __len__(self) -> int:
        return self.written + len(self.waiting)

    def __iter__(self) -> Iterator[Step]:
        if self.written:
            yield from read_steps(self.open(), self.written)
        yield from self.waiting

    def plus(self, step: Step) -> "StepLog":
        return replace(self, waiting=(*self.waiting, step))

    def flushed(self) -> "StepLog":
        """Write the waiting steps through to the disk."""
        if not self.waiting:
            return self
        with (
            writing(f"the log of steps in {self.folder}"),
            zarr.config.set({"array.write_empty_chunks": True}),  # A missing chunk means damage.
            # Zarr warns of consolidated metadata, and of any draft that a kill has left.
            warnings.catch_warnings(action="ignore"),
        ):
            if not self.written:
                shutil.rmtree(self.folder, ignore_errors=True)
            store = _DurableStore(self.folder)
            group = zarr.open_group(store, zarr_format=3, use_consolidated=False)
            for name, rows in row_variables(self.waiting, "step", type(self.waiting[0])).items():
                array: Any = group[name] if self.written else _create(group, name, rows)
                array.resize((len(self), *array.shape[1:]))
                array[self.written :] = rows.data
            zarr.consolidate_metadata(store)
            flush(self.folder.parent)
        return StepLog(self.folder, len(self))

    def variables(self) -> dict[str, Variable]:
        """All steps for the result, to which they are copied one chunk at a time."""
        if not self:
            return {}
        group = self.flushed().open()
        return {
            name: Variable(
                array.metadata.dimension_names,
                stored_field(group, name),
                array.attrs.get("units"),
                array.dtype.type,
            )
            for name, array in group.arrays()
            if name.startswith("step_")
        }

    def open(self) -> Any:
        folder = self.folder
        try:
            group = zarr.open_group(LocalStore(folder, read_only=True), mode="r", zarr_format=3)
            if step_count(group) >= self.written:
                return group
        except (OSError, ValueError, KeyError, TypeError):
            pass
        raise InputError(f"{folder} is damaged; start afresh with --overwrite")


class _DurableStore(LocalStore):
    """A folder in which a crash leaves each file either as it was or as it was to be."""

    async def set(self, key: str, value: Any) -> None:
        path = self.root / key
        for folder in reversed([folder for folder in path.parents if not folder.exists()]):
            folder.mkdir()
            flush(folder.parent)
        with replacing(path, durable=True, sole_writer=True) as file:
            file.write(value.to_bytes())

    async def delete(self, key: str) -> None:
        """Delete nothing: the consolidated metadata still names a shortened array's chunks."""


def _create(group: zarr.Group, name: str, rows: Variable) -> Any:
    row = np.asarray(rows.data)[0]
    return group.create_array(
        name,
        shape=(0, *row.shape),
        chunks=(int(np.clip(_CHUNK_BYTES // row.nbytes, 1, _CHUNK_STEPS)), *row.shape),
        dtype=row.dtype,
        compressors=[Crc32cCodec()],
        fill_value=np.nan if row.dtype.kind == "f" else 0,
        dimension_names=rows.dimensions,
        attributes=rows.attributes,
    )
