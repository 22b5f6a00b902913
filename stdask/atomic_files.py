"""Writing a file so that readers see its old content or its new, and never a part."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(
    path: Path, *, durable: bool = False, sole_writer: bool = False, permissions: int = 0o666
) -> Iterator[BinaryIO]:
    """Open a draft file that replaces `path` if the `with` block ends without an error.

    A `durable` file is flushed to the disk by then. Writers that may race get a draft each.
    A `sole_writer` reuses one name for its draft, and so clears away what a kill has left.
    """
    draft = path.with_name(f"{path.name}.new" if sole_writer else f".{uuid.uuid4().hex}.new")
    opener = partial(os.open, mode=permissions)
    try:
        with open(draft, "wb" if sole_writer else "xb", opener=opener) as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if durable:
        flush(path.parent)


def flush(path: Path) -> None:
    """Wait until a file, or the list of a folder's files, is on the disk."""
    harmless = [OSError] if path.is_dir() else []  # Not all systems flush a folder.
    with suppress(*harmless):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
