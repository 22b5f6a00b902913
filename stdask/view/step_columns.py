"""Chosen rows of a store's steps, read one chunk at a time."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

from stdask.arrays import Array
from stdask.storage.stores import read_region, required


def step_blocks(store: Any, name: str, numbers: range) -> Iterator[Array]:
    """The rows `numbers` of the variable step_NAME, as one block for each chunk."""
    array = required(store, f"step_{name}")
    length = array.chunks[0]
    for _, group in groupby(numbers, lambda number: number // length):
        rows = list(group)
        yield read_region((slice(rows[0], rows[-1] + 1, numbers.step),), array)


def step_values(store: Any, name: str, numbers: range) -> Iterator[Any]:
    """The rows `numbers` of the variable step_NAME, one by one."""
    for block in step_blocks(store, name, numbers):
        yield from block
