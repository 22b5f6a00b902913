"""Where no output may go, even with --overwrite: into a store, or over the command's own input."""

import os
from collections.abc import Iterable
from pathlib import Path

from stdask.errors import InputError

_MARKS_OF_A_STORE = ("zarr.json", ".zgroup", ".zarray")


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in _MARKS_OF_A_STORE)


def check_outside_stores(output: Path) -> None:
    for place in _real_places(output):
        for folder in reversed(place.parents):
            if is_store(folder):
                raise InputError(f"{output}: lies inside the store {folder}; choose another place")
        if place.parent.suffix == ".work" and Path(place.parent, "progress.json").exists():
            raise InputError(f"{output}: lies in the work folder of a run; choose another place")


def check_inputs_survive(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that is one of the inputs, or a folder above one."""
    for source in inputs:
        if any(place.is_relative_to(os.path.realpath(output)) for place in _real_places(source)):
            raise InputError(f"{output}: would replace the input {source}; choose another place")


def check_holds_no_result(output: Path) -> None:
    """Refuse to replace a store into which another result has been moved."""
    for parent, folders, files in os.walk(output) if is_store(output) else ():
        folders[:] = [name for name in folders if not name.isdecimal()]  # Numbers name chunks.
        is_inner = Path(parent) != output and "zarr.json" in files
        if is_inner and b'"format_version"' in Path(parent, "zarr.json").read_bytes():
            raise InputError(f"{output}: holds the store {parent}; move that out of it first")


def _real_places(path: Path) -> list[Path]:
    """Where the path leads, and where it lies itself if it is a symbolic link."""
    target, link = Path(os.path.realpath(path)), Path(os.path.realpath(path.parent), path.name)
    return [target, link] if path.is_symlink() else [target]
