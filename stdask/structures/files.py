"""One frame of a structure file in any format that ASE reads."""

import bz2
import codecs
import gzip
import lzma
import re
import tempfile
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ase import Atoms

from stdask.errors import InputError, StdaskWarning
from stdask.input.limits import MAX_STRUCTURE_BYTES
from stdask.input.text import read_text
from stdask.structures import formats
from stdask.structures.cif import cif_frames

_UNPACKERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_FORTRAN_EXPONENT = re.compile(r"[dD](?<=[\d.].)(?=[+-]?\d+(?![\w.]))")


def read_frame(path: Path, frame: int | None) -> tuple[Atoms, str]:
    """The atoms of a frame, by default the last, and a note on which it is."""
    try:
        _check_file(path)
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            atoms, index, count = _read(path, -1 if frame is None else frame, Path(scratch))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    except MemoryError:
        raise InputError("is too large for the memory that this process may use") from None
    except Exception as error:  # ASE's readers fail with every type of exception.
        raise InputError(f"cannot be read as a structure: {_cause(error)}") from None
    for message in dict.fromkeys(str(w.message) for w in said if w.category is UserWarning):
        warnings.warn(f"{path}: {message}", StdaskWarning, stacklevel=2)
    note = f"frame {index} (counting from 0) of {count} in {path.name}" if count > 1 else ""
    return atoms, note


def _cause(error: Exception) -> str:
    if isinstance(error, KeyError):
        return f"{error} is missing, or is not an element"
    if isinstance(error, IndexError | StopIteration | RuntimeError) or not str(error):
        return f"it may be cut short or in another format ({error!r:.200})"
    return f"{error!s:.300}"


def _check_file(path: Path) -> None:
    if not path.is_file():
        raise InputError("is not a regular file" if path.exists() else "no such file")
    size = path.stat().st_size
    if size == 0:
        raise InputError("the file is empty")
    if size > MAX_STRUCTURE_BYTES:
        raise InputError(
            f"is larger than the limit of {MAX_STRUCTURE_BYTES:,} bytes for a structure; "
            "save the frame that you need to a file of its own"
        )


def _read(path: Path, frame: int, scratch: Path) -> tuple[Atoms, int, int]:
    plain = _unpacked(path, scratch)
    suffix, name = plain.suffix.lower(), plain.name.upper()
    # The extension decides first: ASE would take POSCAR.cif for a POSCAR.
    if suffix in (".xyz", ".extxyz"):
        frames = formats.xyz_frames(_text(plain))
    elif suffix == ".cif":
        frames = cif_frames(_text(plain))
    elif suffix in (".pdb", ".ent"):
        frames = formats.pdb_frames(read_text(plain, plain.stat().st_size))
    elif suffix in (".vasp", ".poscar") or (
        ("POSCAR" in name or "CONTCAR" in name) and not _is_ase_extension(suffix)
    ):
        return formats.read_poscar(_text(plain), path), 0, 1
    else:
        return _read_other(plain, frame, scratch)
    index = _frame_index(frame, len(frames))
    return frames[index](), index, len(frames)


def _is_ase_extension(suffix: str) -> bool:
    from ase.io.formats import extension2format, ioformats

    return suffix[1:] in extension2format or suffix[1:] in ioformats


def _text(path: Path) -> str:
    return _FORTRAN_EXPONENT.sub("e", read_text(path, path.stat().st_size))


def _unpacked(path: Path, scratch: Path) -> Path:
    unpack = _UNPACKERS.get(path.suffix.lower())
    if unpack is None:
        return path
    plain = scratch / path.stem
    with unpack(path, "rb") as source, plain.open("wb") as target:
        while block := source.read(2**22):
            if target.tell() + len(block) > MAX_STRUCTURE_BYTES:
                raise InputError(f"unpacks to more than the limit of {MAX_STRUCTURE_BYTES:,} bytes")
            target.write(block)
    return plain


def _frame_index(frame: int, count: int) -> int:
    if count == 0:
        raise InputError("has no atoms")
    if not -count <= frame < count:
        raise InputError(f"system.frame is {frame}, but the file has only frames 0 to {count - 1}")
    return frame % count


def _read_other(path: Path, frame: int, scratch: Path) -> tuple[Atoms, int, int]:
    # Only the frames that may turn out to be the chosen one stay in memory.
    kept: deque[Atoms] = deque(maxlen=max(1, -frame))
    count = 0
    for count, atoms in enumerate(_ase_frames(path, scratch), start=1):
        if frame < 0 or count == frame + 1:
            kept.append(atoms)
    index = _frame_index(frame, count)
    return kept[0], index, count


def _ase_frames(path: Path, scratch: Path) -> Iterator[Atoms]:
    from ase.io import iread
    from ase.io.cube import read_cube
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    if not _is_binary(path):
        path = _as_clean_text(path, scratch)
    try:
        name = filetype(str(path))
    except UnknownFileTypeError:
        name = ""
    if name not in ioformats or not ioformats[name].can_read:
        raise InputError("its format is unknown; give it an extension such as .cif, .xyz or .vasp")
    if name == "cube":
        with path.open() as file:
            return iter([read_cube(file, read_data=False)["atoms"]])
    if name == "lammps-dump-text" and not re.search(r"ITEM: ATOMS.* (element|mass)", _text(path)):
        raise InputError("has atom types but no elements; dump the column 'element' too")
    return iread(str(path), format=name, parallel=False, do_not_split_by_at_sign=True)


def _is_binary(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096)
    # Text in UTF-16 has zeros too, but never three in a row.
    return b"\0\0\0" in head and not head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE))


def _as_clean_text(path: Path, scratch: Path) -> Path:
    """A plain ASCII copy for the readers that want a path, or the file itself if it is one."""
    clean = _text(path).encode("ascii", errors="replace")
    if clean == path.read_bytes():
        return path  # Some readers look for other files beside it.
    copy = scratch / path.name
    copy.write_bytes(clean)
    return copy
