"""Pseudopotentials from files, whose format is told by their content."""

import hashlib
from dataclasses import replace
from pathlib import Path

from stdask.errors import InputError
from stdask.input.text import read_text
from stdask.pseudopotentials.formats import abinit, recpot, upf
from stdask.pseudopotentials.species import Species

__all__ = ["read_pseudopotential"]

_SIZE_LIMIT = 32_000_000


def read_pseudopotential(path: Path, symbol: str) -> Species:
    """The ion of element `symbol` from a .recpot, UPF or ABINIT file."""
    text = read_text(path, _SIZE_LIMIT)
    try:
        for file_format in (upf, recpot, abinit):
            if file_format.recognises(text):
                return replace(file_format.parse(text, symbol, path), checksum=_checksum(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    raise InputError(
        f"{path}: is not a pseudopotential in a known format (CASTEP .recpot, UPF 1 or 2, "
        "ABINIT format 6 or 8), or its header is damaged"
    )


def _checksum(path: Path) -> str:
    return "sha256:" + hashlib.sha256(path.read_bytes()).hexdigest()
