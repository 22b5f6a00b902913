"""The one place that turns a user's text file into a string."""

from pathlib import Path

from stdask.errors import InputError

NOT_TEXT = (
    "is not a text file in UTF-8; if it is in UTF-16, as Windows PowerShell writes, save it as "
    "UTF-8, and if it is compressed, unpack it first"
)
NOT_UTF8 = "\ufffd"
"""The character that stands for a byte which is not UTF-8."""
_BYTE_ORDER_MARK, _DOS_END_OF_FILE = "\ufeff", "\x1a"


def read_text(path: Path, limit: int) -> str:
    """The text of a UTF-8 file of at most `limit` bytes, with "\\n" as its line ending.

    Legacy code pages agree with UTF-8 on ASCII, so in them only accents and symbols are lost.
    """
    try:
        with path.open(encoding="utf-8", errors="replace") as file:
            # A pipe or a device reports no size, so the read is bounded too.
            text = file.read(limit + 1) if path.stat().st_size <= limit else None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if text is None or len(text) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit:,} bytes for such a file")
    if "\0" in text:
        raise InputError(f"{path}: {NOT_TEXT}")
    text = text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text
