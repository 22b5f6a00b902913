"""Pseudopotentials from files, whose format is told by their content."""

import hashlib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from ase.data import chemical_symbols

from stdask.errors import InputError, located
from stdask.input.text import read_text
from stdask.pseudopotentials.folder import symbol_in_name
from stdask.pseudopotentials.formats import abinit, recpot, upf
from stdask.pseudopotentials.species import Species

__all__ = ["element_of", "read_pseudopotential"]

_SIZE_LIMIT = 32_000_000


def read_pseudopotential(path: Path, symbol: str) -> Species:
    """The ion of element `symbol` from a .recpot, UPF or ABINIT file."""
    return _parsed(read_text(path, _SIZE_LIMIT), _checksum(path), path, symbol)


@lru_cache(maxsize=16)
def _parsed(text: str, checksum: str, path: Path, symbol: str) -> Species:
    """The same object for the same file, so that the frames of a batch share its tables."""
    with located(path):
        for file_format in (upf, recpot, abinit):
            if file_format.recognises(text):
                return replace(file_format.parse(text, symbol, path), checksum=checksum)
    raise InputError(
        f"{path}: is not a pseudopotential in a known format (CASTEP .recpot, UPF 1 or 2, "
        "ABINIT format 6 or 8), or its header is damaged"
    )


def element_of(path: Path) -> str:
    """The element that a file states, or else the one that the file's name starts with."""
    text = read_text(path, _SIZE_LIMIT)
    with located(path):
        for file_format in (upf, abinit):
            if file_format.recognises(text):
                return file_format.element(text)
    if (symbol := symbol_in_name(path)) in chemical_symbols[1:]:
        return symbol
    raise InputError(f"{path}: names no element; if it is a pseudopotential, give --element")


def _checksum(path: Path) -> str:
    return "sha256:" + hashlib.sha256(path.read_bytes()).hexdigest()
