"""Blocks of one process that move to disk, oldest first, when there are too many for its memory."""

import operator
import os
import tempfile
import threading
import weakref
from collections import OrderedDict, defaultdict
from dataclasses import dataclass
from itertools import count
from typing import IO, Any

import numpy as np
from dask.task_spec import Task

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.parallel.resources import return_freed_arrays, trim_heap

_SMALLEST_BYTES = 4096  # an array of less than a page is not worth a write
# Spilled blocks leave gaps in the heap, so it is trimmed this often for each `room` bytes written.
_RETURNS_PER_ROOM = 50
_WORTH_TRIMMING = 1 << 28  # freed bytes, below which a trim would gain little


def part_of(value: Any, part: Any) -> Any:
    """`value[part]`, or the whole value if `part` is None."""
    return value if part is None else value[part]


class HeldBlock:
    """An array in memory, or the place where it lies in the spill file."""

    __slots__ = ("__weakref__", "place")

    def __init__(self, array: Array) -> None:
        self.place: Array | tuple[int, tuple[int, ...], np.dtype[Any]] = array


@dataclass(frozen=True, eq=False, slots=True)
class HeldPart:
    """A part of a held block. A NumPy view would keep the whole array from leaving the memory."""

    block: HeldBlock
    part: Any


class Spill:
    """Holds arrays for as long as anything refers to them, at most `room` bytes in memory.

    The rest share one file that has no name, so that even a killed run leaves nothing behind.
    """

    def __init__(self, room: int) -> None:
        self._room, self._held, self._most = room, 0, 0
        self._in_memory: OrderedDict[int, tuple[weakref.ref[HeldBlock], int]] = OrderedDict()
        self._numbers = count()
        self._file: IO[bytes] | None = None
        self._end, self._until_return = 0, 0
        # The file's free offsets, by size. Each iteration has the same sizes, and soon fills them.
        self._gaps: defaultdict[int, list[int]] = defaultdict(list)
        # Reentrant, for a block may die, and be forgotten, at any moment.
        self._lock = threading.RLock()

    def compute(self, task: Task, keys: list[Any], *inputs: Any) -> Any:
        """Run a task, reading any `HeldBlock` among its inputs, and `hold` its result."""
        if task.func is operator.getitem and len(inputs) == 1 and isinstance(inputs[0], HeldBlock):
            return HeldPart(inputs[0], task.args[1])
        return self.hold(task(dict(zip(keys, map(self.read, inputs), strict=True))))

    def read(self, value: Any, part: Any = None) -> Any:
        """The array that a `HeldBlock` stands for, or a slice. Other values pass unchanged."""
        if isinstance(value, HeldPart):
            return part_of(self.read(value.block, value.part), part)
        if not isinstance(value, HeldBlock):
            return part_of(value, part)
        place = value.place
        if isinstance(place, np.ndarray):
            return part_of(place, part)
        offset, shape, dtype = place
        assert self._file
        if part is not None:
            return np.array(np.memmap(self._file, dtype, "r", offset, shape)[part])
        array, done = np.empty(shape, dtype), 0  # a mapping would fault on every page
        data = array.reshape(-1).view(np.uint8).data
        while done < len(data):
            done += os.preadv(self._file.fileno(), [data[done:]], offset + done)
        return array

    def hold(self, value: Any) -> Any:
        """Wrap an array in a `HeldBlock`, which may spill. Other values pass unchanged."""
        if type(value) is not np.ndarray or value.nbytes < _SMALLEST_BYTES:
            return value
        block, number = HeldBlock(value), next(self._numbers)
        with self._lock:
            reference = weakref.ref(block, lambda _: self._forget(number))
            self._in_memory[number] = reference, value.nbytes
            self._held += value.nbytes
            self._most = max(self._most, self._held)
            while self._held > self._room:
                _, (reference, size) = self._in_memory.popitem(last=False)
                self._held -= size
                if oldest := reference():
                    self._write(oldest)
        return block

    def trim(self) -> None:
        """Give memory back once most blocks are gone, as larger blocks would not fit their gaps."""
        if self._most - self._held > max(self._held, _WORTH_TRIMMING):
            trim_heap()
            self._most = self._held

    def _forget(self, number: int) -> None:
        with self._lock:
            self._held -= self._in_memory.pop(number, (None, 0))[1]

    def _write(self, block: HeldBlock) -> None:
        array = np.ascontiguousarray(block.place)
        gaps = self._gaps[array.nbytes]
        if not gaps:
            gaps.append(self._end)
            self._end += array.nbytes
        offset, data, done = gaps.pop(), array.reshape(-1).view(np.uint8).data, 0
        if self._until_return <= 0:
            return_freed_arrays()
            self._until_return = self._room // _RETURNS_PER_ROOM
        self._until_return -= array.nbytes
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            while done < len(data):
                done += os.pwrite(self._file.fileno(), data[done:], offset + done)
        except OSError as error:
            raise RunError(
                f"the fields exceed the memory and cannot spill to {tempfile.gettempdir()}: "
                f"{error.strerror}; set TMPDIR to a larger disk, or use more memory"
            ) from error
        block.place = offset, array.shape, array.dtype
        weakref.finalize(block, gaps.append, offset)
