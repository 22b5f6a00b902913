"""The keys of [system] that name many structures: `frames`, and a list or a pattern of files."""

import glob
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pydantic import PlainValidator, ValidationInfo

from stdask.errors import InputError
from stdask.input.system_keys import path_or_atoms
from stdask.input.values import expand_home, show

if TYPE_CHECKING:
    from ase import Atoms
else:
    Atoms = object  # Importing ASE would double the time in which a mistyped key is answered.

_INDEX = r"\s*(-?[0-9]+)?\s*"
_SLICE = re.compile(rf"{_INDEX}(:{_INDEX}(?::\s*([1-9][0-9]*)?\s*)?)?")


def parsed_slice(text: str) -> slice | None:
    """The slice of a text such as "500:" or "::10", or of one number. None if it is neither."""
    match = _SLICE.fullmatch(text.replace("−", "-"))
    if not match or not (match[1] or match[2]):
        return None
    start, stop, step = (None if word is None else int(word) for word in match.group(1, 3, 4))
    if start is not None and not match[2]:
        stop = start + 1 or None
    return slice(start, stop, step)


def frame_slice(frames: str | None) -> slice:
    """The slice that a checked `system.frames` stands for."""
    return parsed_slice(frames or "all") or slice(None)


def _frame_choice(value: object) -> str:
    text = value.strip().lower() if isinstance(value, str) else ""
    if text != "all" and not parsed_slice(text):
        raise InputError(f'must be "all", or a slice such as "500:" or "::10", not {show(value)}')
    return text


def _structures(value: object, info: ValidationInfo) -> object:
    if not isinstance(value, list | tuple):
        given = path_or_atoms(value, info)
        return _matches(value, given, info) or given
    if not value:
        raise InputError("is an empty list")
    structures: list[object] = []
    for entry in value:
        given = path_or_atoms(entry, info)
        structures += _matches(entry, given, info) or [given]
    return tuple(structures)


def _matches(value: object, given: object, info: ValidationInfo) -> tuple[Path, ...]:
    """The files that a pattern matches, in natural order. A file's own name is no pattern."""
    if not (isinstance(value, str | os.PathLike) and isinstance(given, Path)):
        return ()
    if not re.search(r"[*?]|\[.+\]", os.fspath(value)) or os.path.lexists(given):
        return ()
    folder = (info.context or {}).get("folder") or Path.cwd()
    names = glob.glob(str(expand_home(value)), root_dir=folder, recursive=True)  # noqa: PTH207
    files = [folder / name for name in sorted(names, key=_natural) if (folder / name).is_file()]
    if not files:
        raise InputError(f"no file matches {given}")
    return tuple(files)


def _natural(name: str) -> tuple[list[str | int], str]:
    """A key by which frame2 comes before frame10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name


Structures = Annotated[Path | Atoms | tuple[Path | Atoms, ...], PlainValidator(_structures)]
"""One structure, or as a tuple those of a list or a pattern."""
FrameChoice = Annotated[str, PlainValidator(_frame_choice)]
