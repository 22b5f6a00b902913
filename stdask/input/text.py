"""The one place that turns a user's text file into a string."""

import codecs
import stat
from pathlib import Path

from stdask.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOS_END_OF_FILE = "\x1a"


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with "\\n" as its line ending.

    Bytes that are not Unicode are read as Windows-1252. Every legacy code page agrees with
    it on ASCII, so a wrong guess can garble a comment but never a key or a number.
    """
    data = _read_bytes(path, limit)
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: is cut short or damaged: not valid {error.encoding}") from None
    if "\0" in text:
        raise InputError(f"{path}: is not a text file; if it is compressed, unpack it first")
    text = text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: is a directory, not a file")
        if status.st_size <= limit:
            # A pipe or a device reports no size, so the read is bounded too.
            with path.open("rb") as file:
                data = file.read(limit + 1)
            if len(data) <= limit:
                return data
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    raise InputError(f"{path}: is larger than the limit of {limit:,} bytes for this kind of file")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Without a mark, UTF-16 shows by the zero in every other byte of mostly ASCII text.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(odd - even) > len(head) // 4:
        return data.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
