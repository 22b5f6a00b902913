"""A job's structures, written one by one in any format that ASE writes."""

import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, ioformats, open_with_compression

from stdask.errors import InputError
from stdask.job.kinds import kind_stored_in
from stdask.storage.files import new_file
from stdask.storage.places import is_store
from stdask.storage.result import open_unchecked
from stdask.view import atom_values
from stdask.view.interface import ExportFile, View, chosen_frames
from stdask.view.pdb import pdb_lines
from stdask.words import counted

# These formats get every frame, unless only the last is asked for. ASE streams them.
_TRAJECTORY_FORMATS = ("extxyz", "xyz", "traj", "vasp-xdatcar")


def structure_format(path: Path, name: str | None) -> str | None:
    """ASE's name for the format `name`, or else for that of `path`. None if ASE writes no such."""
    if name is None:
        try:
            name = filetype(os.fspath(path.with_suffix(path.suffix.lower())), read=False)
        except UnknownFileTypeError:
            return None
    name = {"poscar": "vasp", "pdb": "proteindatabank"}.get(name, name)
    return name if name in ioformats and ioformats[name].can_write else None


def export_atoms(
    view: View, file: ExportFile, every_step: bool | None, chosen: slice | None
) -> int:
    """Write the atoms, and return how many frames. Without a choice, the format decides."""
    count, is_single = view.frame_count(), ioformats[file.format].single
    if every_step and is_single:
        raise InputError(
            f"a {file.format} file holds one frame; write the trajectory as .extxyz or .traj"
        )
    if chosen or (every_step is None and count and file.format in _TRAJECTORY_FORMATS):
        every_step = True
    if not every_step and (final := view.final_frame(file)):
        _write(view, [final], file)
        return 1
    if not count:
        raise InputError(f"{view.path}: has no steps or frames to export")
    numbers = chosen_frames(count, slice(-1, None) if every_step is False else chosen)
    if is_single and len(numbers) > 1:
        raise InputError(
            f"a {file.format} file holds one frame, not {counted(len(numbers), 'frame')}; "
            "choose one with --frames, or write .extxyz or .traj"
        )
    _write(view, view.frames(numbers, file), file)
    return len(numbers)


def _write(view: View, frames: Iterable[Atoms], file: ExportFile) -> None:
    # ASE needs the file's own name, to see whether it is to be packed.
    with new_file(file.path) as target, tempfile.TemporaryDirectory(dir=file.path.parent) as folder:
        draft = Path(folder, file.path.name)
        if file.format == "proteindatabank" and (store := _store_of_atoms(view)) is not None:
            charges = atom_values.charges(store, file.path) if "density" in store else None
            lines = pdb_lines(frames, atom_values.names(store), charges)
            with open_with_compression(str(draft), "wb") as text:
                text.writelines(f"{line}\n".encode("ascii", "replace") for line in lines)
        else:
            _write_with_ase(draft, frames, file)
        with draft.open("rb") as written:
            shutil.copyfileobj(written, target)


def _store_of_atoms(view: View) -> Any:
    """The job's store if it lists the atoms that all frames have, and otherwise None."""
    if not is_store(view.path):
        return None
    store = open_unchecked(view.path)
    return store if kind_stored_in(store.attrs) is view.kind and "valences" in store else None


def _write_with_ase(draft: Path, frames: Iterable[Atoms], file: ExportFile) -> None:
    images = frames if file.format in _TRAJECTORY_FORMATS else list(frames)
    try:
        ase.io.write(draft, images, file.format, parallel=False)  # type: ignore[arg-type]
    except (OSError, InputError):
        raise
    except Exception as error:  # Each of ASE's writers has needs and errors of its own.
        raise InputError(
            f"{file.path}: ASE cannot write these atoms as {file.format}: {error}"
        ) from None
