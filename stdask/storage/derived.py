"""Stores that are made from a result, such as its bands. None ever takes a result's place."""

from pathlib import Path

import zarr

from stdask.errors import InputError
from stdask.parallel.executor import Executor
from stdask.storage.output import Output
from stdask.storage.result import Contents, content_of, open_unchecked, seal
from stdask.storage.stores import store_variables


def check_place(path: Path, content: str, overwrite: bool) -> None:
    """Refuse a path that `publish` would refuse, before any long work is done."""
    with (output := Output(path.absolute())).claim():
        _check(output, content, overwrite)


def publish(path: Path, contents: Contents, overwrite: bool, executor: Executor) -> None:
    with (output := Output(path.absolute())).claim() as lock:
        _check(output, content_of(contents.attributes), overwrite)
        with output.publishing(lock) as draft:
            store_variables(zarr.create_group(draft, zarr_format=3), contents.variables, executor)
            seal(draft, contents.attributes)


def _check(output: Output, content: str, overwrite: bool) -> None:
    if not output.exists():
        return
    try:
        is_alike = content_of(open_unchecked(output.path).attrs) == content
    except InputError:
        is_alike = False
    if not is_alike:
        raise InputError(f"{output.path} exists, and holds no {content}; choose another name")
    if not overwrite:
        raise InputError(f"{output.path} exists; choose another name, or use --overwrite")
