"""The frames of a structure file: one, or all."""

import bz2
import gzip
import lzma
import re
import tempfile
import warnings
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from ase import Atoms

from stdask.errors import InputError, StdaskWarning
from stdask.input.limits import MAX_STRUCTURE_BYTES
from stdask.input.settings import SystemSettings
from stdask.input.text import NOT_TEXT, read_text
from stdask.structures.detection import READERS, detected_format, named_format
from stdask.structures.elements import OMITTED
from stdask.structures.formats.other import frames_of_ase
from stdask.structures.reading import Reading

_UNPACKERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_FORTRAN_EXPONENT = re.compile(r"[dD](?<=[\d.].)(?=[+-]?\d+(?![\w.]))")

FrameReader = Callable[[], Atoms]
"""Parses one frame, or raises an `InputError` that says why it cannot."""


def read_frame(path: Path, system: SystemSettings) -> tuple[Atoms, str]:
    """The atoms of the chosen frame, and a note on all that was decided in reading it."""
    reading, frame = Reading(path, system), -1 if system.frame is None else system.frame
    # Only the frames that may turn out to be the chosen one stay in memory.
    kept, count = deque[FrameReader](maxlen=max(1, -frame)), 0
    for count, reader in enumerate(_readers(reading), start=1):
        if frame < 0 or count == frame + 1:
            kept.append(reader)
    index = _frame_index(frame, count)
    atoms = kept[0]()
    if count > 1:
        reading.notes.insert(0, f"frame {index} (counting from 0) of {count} in {path.name}")
    return atoms, "; ".join(dict.fromkeys(reading.notes))


def frame_readers(path: Path, system: SystemSettings) -> list[FrameReader]:
    """A reader for each frame, from one pass over the file.

    If the file cannot be read from some point on, the last reader stands for that rest, and raises.
    """
    readers: list[FrameReader] = []
    try:
        for reader in _readers(Reading(path, system)):
            readers.append(reader)
        _frame_index(0, len(readers))
    except InputError as error:
        readers.append(partial(_refuse, str(error)))
    return readers


def read_frames(path: Path, system: SystemSettings) -> list[Atoms]:
    """All frames of a file. A fault in any of them is refused."""
    return [reader() for reader in frame_readers(path, system)]


def _refuse(fault: str) -> Atoms:
    raise InputError(fault)


def _readers(reading: Reading) -> Iterator[FrameReader]:
    """The file's frames. Nothing else may be done until this has ended, as it catches warnings."""
    with _explaining(reading), tempfile.TemporaryDirectory() as scratch:
        _check_file(reading.path)
        path = _unpacked(reading.path, Path(scratch))
        text = "" if _is_binary(path) else _text(path)
        name = named_format(reading.system.format) if reading.system.format else ""
        copy = cache(lambda: _as_plain_ascii(path, text, Path(scratch)) if text else path)
        name = name or detected_format(path, text, copy, reading)
        with _in_format(name):
            if name not in READERS:
                frames = frames_of_ase(copy(), text, name, reading)
            elif not text:
                raise InputError(NOT_TEXT)
            else:
                # In fixed columns, a name such as C1D may touch the next number.
                plain = text if name in ("pdb", "gro") else _FORTRAN_EXPONENT.sub("e", text)
                frames = READERS[name](plain, reading)
            for parse in frames:
                yield partial(_parsed, parse, name, reading)


def _parsed(parse: FrameReader, name: str, reading: Reading) -> Atoms:
    with _explaining(reading), _in_format(name):
        atoms = parse()
    labels = {label.lower() for label in reading.labels}
    if unused := [key for key in reading.elements if key.lower() not in labels]:
        reading.warn(f"has no type or label {', '.join(unused)}, which system.elements names")
    if (omitted := atoms.numbers == OMITTED).any():
        reading.notes.append(f"left out {omitted.sum()} sites, as system.elements says")
        atoms = atoms[~omitted]
    return atoms


@contextmanager
def _explaining(reading: Reading) -> Iterator[None]:
    """Put the operating system's refusals and ASE's warnings into the user's words."""
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            yield
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    except MemoryError:
        raise InputError("is too large for the memory that this process may use") from None
    for category, message in dict.fromkeys((w.category, str(w.message)) for w in said):
        if category is StdaskWarning:
            warnings.warn(message, StdaskWarning, stacklevel=2)
        elif category is UserWarning:
            reading.warn(f"check the atoms that were read, for ASE remarks: {message}")


@contextmanager
def _in_format(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # ASE's readers fail with every type of exception.
        raise InputError(
            f"cannot be read in the format {name}: it is cut short or damaged, or has another "
            f"format, which system.format can name ({type(error).__name__}: {error!s:.200})"
        ) from None


def _text(path: Path) -> str:
    try:
        return read_text(path, path.stat().st_size)
    except InputError as error:  # An unpacked copy has a path that means nothing to the user.
        raise InputError(str(error).removeprefix(f"{path}: ")) from None


def _as_plain_ascii(path: Path, text: str, scratch: Path) -> Path:
    """A copy in plain ASCII for ASE's readers, or the file itself if it needs no change."""
    clean = _FORTRAN_EXPONENT.sub("e", text).encode("ascii", errors="replace")
    if clean == path.read_bytes():
        return path  # Some readers look for other files beside it.
    copy = scratch / path.name
    copy.write_bytes(clean)
    return copy


def _check_file(path: Path) -> None:
    if (path / "zarr.json").is_file():
        raise InputError("is a result; write its atoms to a file with `stdask export --final`")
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


def _unpacked(path: Path, scratch: Path) -> Path:
    unpack = _UNPACKERS.get(path.suffix.lower())
    if unpack is None:
        return path
    plain = scratch / path.stem
    with unpack(path, "rb") as source, plain.open("wb") as target:
        try:
            while target.tell() <= MAX_STRUCTURE_BYTES and (block := source.read(2**22)):
                target.write(block)
        except (EOFError, lzma.LZMAError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"cannot be read: it is cut short, or not {path.suffix}") from None
        if target.tell() > MAX_STRUCTURE_BYTES:
            raise InputError(f"unpacks to more than the limit of {MAX_STRUCTURE_BYTES:,} bytes")
    return plain


def _frame_index(frame: int, count: int) -> int:
    if count == 0:
        raise InputError("has no atoms; if its name misleads as to its format, set system.format")
    if not -count <= frame < count:
        raise InputError(f"system.frame is {frame}, but the file has only frames 0 to {count - 1}")
    return frame % count


def _is_binary(path: Path) -> bool:
    with path.open("rb") as file:
        # Text in UTF-16, which `read_text` refuses by name, never has three zeros in a row.
        return b"\0\0\0" in file.read(4096)
