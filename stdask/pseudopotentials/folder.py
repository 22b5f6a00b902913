"""Which file in a folder of pseudopotentials is that of an element."""

import re
from pathlib import Path

from stdask.errors import InputError

_EXTENSIONS = (".upf", ".psp8", ".psp", ".lps", ".recpot", ".cpi", ".fhi", ".pspnc")
# Si.upf, si.lda.recpot, Si_ONCV_PBE-1.2.upf, Si-sp.psp8, 14_Si_4_pbe.psp8, 14si.pspnc
_ELEMENT = re.compile(r"(?:\d+[_.-]?)?([a-z]{1,2})(?![a-z])", re.IGNORECASE)


def find_file(folder: Path, symbol: str) -> Path:
    """The only file whose name starts with the symbol, perhaps after the atomic number."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    matches = [path for path in paths if symbol_in_name(path) == symbol]
    if not matches:
        raise InputError(
            f"{folder} has no file for {symbol}, such as {symbol}.upf or {symbol}_pbe.psp8"
        )
    if len(matches) > 1:
        names = ", ".join(path.name for path in matches)
        raise InputError(
            f"{folder} has several files for {symbol}: {names}. Keep one, or give each element "
            f'its file, as in pseudopotentials = {{ {symbol} = "{folder.name}/{matches[0].name}" }}'
        )
    return matches[0]


def symbol_in_name(path: Path) -> str | None:
    match = _ELEMENT.match(path.name)
    return match[1].capitalize() if match and path.suffix.lower() in _EXTENSIONS else None
