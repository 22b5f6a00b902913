"""Writing files so that a kill, a crash or a full disk leaves the old ones whole."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from stdask.atomic_files import flush, replacing
from stdask.errors import InputError, RunError
from stdask.storage.places import check_outside_stores

CHUNKS = "c"
"""The folder in which an array of Zarr version 3 keeps its chunks."""


def replace_text(path: Path, text: str, *, durable: bool = True) -> None:
    """Write a file that has no other writer. Readers see the old text or the new, never a part."""
    with replacing(path, durable=durable, sole_writer=True) as file:
        file.write(text.encode())


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """A file that the user has asked for. It takes its name only when it is whole."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder")
    check_outside_stores(path)
    with writing(str(path)), ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(replacing(path))
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror})") from None
        yield file


def new_draft(folder: Path) -> Path:
    """A path in `folder` that has never been used, for a store that is renamed when it is whole.

    An NFS client trusts a cached name for up to a minute; see nfs(5). If a name came twice, a
    worker on another node could write into the store that had it before.
    """
    return folder / f"draft-{uuid.uuid4().hex[:12]}"


def remove_drafts(folder: Path) -> None:
    for draft in folder.glob("draft*"):
        shutil.rmtree(draft, ignore_errors=True)


def flush_store(folder: Path) -> None:
    """Flush a Zarr store, except for its many chunks, which the tasks that write them flush."""
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if name != CHUNKS]
        for name in (*files, "."):
            flush(Path(parent, name))


@contextmanager
def writing(what: str) -> Iterator[None]:
    """Turn the operating system's refusal into a message."""
    try:
        yield
    except OSError as error:
        if error.errno is None or isinstance(error, ConnectionError | TimeoutError):
            raise  # The network has failed, not the disk.
        reason = "the disk is full" if error.errno == errno.ENOSPC else os.strerror(error.errno)
        raise RunError(f"cannot write {what}: {reason.lower()}") from error
