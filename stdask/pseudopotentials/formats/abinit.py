"""ABINIT's tables of v(r) in hartree: format 8 (.psp8, .lps, .psp), and format 6 with one channel.

Both start with a title and these lines, whose numbers may be followed by labels:

    zatom zion pspdat
    pspcod pspxc lmax lloc mmax r2well
    rchrg fchrg qchrg
"""

import re
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.pseudopotentials.formats import checks
from stdask.pseudopotentials.formats.fortran import number, numbers
from stdask.pseudopotentials.formats.mesh import even_table
from stdask.pseudopotentials.species import Species

_HEADER = re.compile(r"(\n*.*\n)\s*\d[\d.deDE+-]*[ \t,]+\S.*\n\s*(?:[+-]?\d+[ \t,]+){4}\d")
_FUNCTIONALS = {11: "PBE", 14: "revPBE", 15: "RPBE", -101130: "PBE", -116133: "PBEsol"}
_LAST_ABINIT_LDA = 7
_LAST_LIBXC_LDA = 31

# A line's number in the file, and its text.
Line = tuple[int, str]


def recognises(text: str) -> bool:
    return _title_lines(text) > 0


def parse(text: str, symbol: str, path: Path) -> Species:
    lines = list(enumerate(text.replace(",", " ").split("\n"), start=1))[_title_lines(text) :]
    filled = [line for line in lines if line[1].strip()]
    atomic_number, valence = _leading(filled, 0, 2)
    if atomic_number not in range(1, len(chemical_symbols)):
        raise InputError(f"its atomic number, {atomic_number:g}, is that of no element")
    checks.check_element(chemical_symbols[int(atomic_number)], symbol)
    checks.check_valence(valence, symbol)
    code, functional, highest_l, _, size = map(int, _leading(filled, 1, 5))
    if code not in (6, 8):
        raise InputError(
            f"is in ABINIT's format {code}, but only 6 and 8 are read. {checks.LOCAL_LIBRARIES}"
        )
    if size < 1:
        raise InputError(f"declares a table of {size} rows")
    mesh, potential = _format_8(filled, size) if code == 8 else _format_6(lines, highest_l, size)
    if _leading(filled, 2, 2)[1] > 0:
        raise checks.core_correction_error()
    table = even_table(mesh, potential, valence, str(path))
    return Species(symbol, valence, *table, str(path), _functional(functional))


def _title_lines(text: str) -> int:
    """How many lines come before zatom; none if there is no such header."""
    header = _HEADER.match(text[:2000])
    return header[1].count("\n") if header else 0


def _format_8(lines: list[Line], size: int) -> tuple[Array, Array]:
    """Lines nproj and extension_switch; then blocks, each under a line "l" or "l energies"."""
    highest_l = int(_leading(lines, 1, 3)[2])
    counts = _leading(lines, 3, min(max(highest_l, 0), 4) + 1)
    spin_orbit = _leading(lines, 4, 1)[0] in (2, 3)
    if spin_orbit:
        raise checks.projectors_error()
    local = None
    for block in range(np.count_nonzero(counts) + 1):
        start = 5 + block * (size + 1)
        energies = numbers(_line(lines, start)[1], f"line {lines[start][0]}")[1:]
        rows = _rows(lines[start + 1 :], size, 2 + max(len(energies), 1))
        if not energies.size:
            local = rows
        elif np.any(rows[:, 2:] * energies):
            raise checks.projectors_error()
    if local is None:
        raise InputError("has no block with the local potential")
    return local[:, 1], local[:, 2]


def _format_6(lines: list[Line], highest_l: int, size: int) -> tuple[Array, Array]:
    """Eighteen lines of header in all, the title aside; then rows of index, r, u and v."""
    if highest_l > 0:
        raise checks.projectors_error()
    rows = _rows([line for line in lines[18:] if line[1].strip()], size, 4)
    return rows[:, 1], rows[:, 3]


def _line(lines: list[Line], index: int) -> Line:
    if index >= len(lines):
        raise InputError(f"is cut short after line {lines[-1][0]}")
    return lines[index]


def _leading(lines: list[Line], index: int, count: int) -> list[float]:
    position, text = _line(lines, index)
    words = text.split()[:count]
    if len(words) < count:
        raise InputError(f"is cut short or damaged: line {position} needs {count} numbers")
    return [number(word, f"line {position}") for word in words]


def _rows(lines: list[Line], size: int, columns: int) -> Array:
    if len(lines) < size:
        raise InputError(f"is cut short: the table has {len(lines)} of {size} rows")
    rows = np.array([_leading(lines, index, columns) for index in range(size)])
    misplaced = np.flatnonzero(rows[:, 0] != np.arange(1, size + 1))
    if misplaced.size:
        raise InputError(f"line {lines[misplaced[0]][0]} should be row {misplaced[0] + 1}")
    return rows


def _functional(code: int) -> str | None:
    """A negative code holds two libxc numbers of three digits."""
    if code == 0:
        return None
    if 0 < code <= _LAST_ABINIT_LDA or (code < 0 and max(divmod(-code, 1000)) <= _LAST_LIBXC_LDA):
        return "lda"
    return _FUNCTIONALS.get(code, f"ABINIT's ixc = {code}")
