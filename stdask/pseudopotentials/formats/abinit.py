"""ABINIT's tables in hartree: format 8 (.psp8, .lps, .psp), and format 6 with one channel.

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
from stdask.pseudopotentials import functionals, spms
from stdask.pseudopotentials.formats import checks
from stdask.pseudopotentials.formats.fortran import number, numbers
from stdask.pseudopotentials.formats.radial_data import ProjectorChannel, RadialData
from stdask.pseudopotentials.species import Species

_HEADER = re.compile(r"(\n*.*\n)\s*\d[\d.deDE+-]*[ \t,]+\S.*\n\s*(?:[+-]?\d+[ \t,]+){4}\d")
# Values of format 8's extension_switch.
_WITH_ATOMIC_DENSITY = 1
_WITH_SPIN_ORBIT = (2, 3)

# A line's number in the file, and its text.
Line = tuple[int, str]


def recognises(text: str) -> bool:
    return _title_lines(text) > 0


def element(text: str) -> str:
    return _element(_filled(_numbered_lines(text)))


def parse(text: str, symbol: str, path: Path) -> Species:
    lines = _numbered_lines(text)
    filled = _filled(lines)
    checks.check_element(_element(filled), symbol)
    _, valence = _leading(filled, 0, 2)
    checks.check_valence(valence, symbol)
    code, functional, highest_l, _, size = map(int, _leading(filled, 1, 5))
    if code not in (6, 8):
        if code in (7, 17):
            raise checks.unsupported("a PAW data set")
        raise InputError(f"is in ABINIT's format {code}, but only 6 and 8 are read")
    if size < 1:
        raise InputError(f"declares a table of {size} rows")
    data = _format_8(filled, size) if code == 8 else _format_6(lines, filled, highest_l, size)
    # The notes that follow the tables may recommend a cutoff.
    notes = "\n".join(line for _, line in filled[size:] if "#" in line or "<" in line)
    for name in ("INPUT", "INFO"):
        if data.channels and f"<{name}>" in notes.upper() and f"</{name}>" not in notes.upper():
            raise InputError(f"is cut short: <{name}> is never closed")
    cutoff = spms.recommended_cutoff(notes)
    return data.species(symbol, valence, str(path), functionals.from_abinit(functional), cutoff)


def _numbered_lines(text: str) -> list[Line]:
    """The lines after the title."""
    return list(enumerate(text.replace(",", " ").split("\n"), start=1))[_title_lines(text) :]


def _filled(lines: list[Line]) -> list[Line]:
    return [line for line in lines if line[1].strip()]


def _element(lines: list[Line]) -> str:
    [atomic_number] = _leading(lines, 0, 1)
    if atomic_number not in range(1, len(chemical_symbols)):
        raise InputError(f"its atomic number, {atomic_number:g}, is that of no element")
    return chemical_symbols[int(atomic_number)]


def _title_lines(text: str) -> int:
    """The number of lines before that of zatom, or 0 if there is no such header."""
    header = _HEADER.match(text[:2000])
    return header[1].count("\n") if header else 0


def _format_8(lines: list[Line], size: int) -> RadialData:
    """Format 8 has the lines nproj and extension_switch, then blocks of rows "index r values".

    Under a line "l energies" are r β(r), and under "l" alone is v(r). Then come 4π times the core
    density and 4π times the atom's, if the header announces them.
    """
    highest_l = int(_leading(lines, 1, 3)[2])
    counts = _leading(lines, 3, min(max(highest_l, 0), 4) + 1)
    extension = _leading(lines, 4, 1)[0]
    if extension in _WITH_SPIN_ORBIT:
        raise checks.unsupported("a pseudopotential with spin–orbit coupling")
    local, channels, start = None, [], 5
    for _ in range(np.count_nonzero(counts) + 1):
        position, text = _line(lines, start)
        label, *energies = numbers(text, f"line {position}")
        rows = _rows(lines[start + 1 :], size, 2 + max(len(energies), 1))
        start += size + 1
        if not energies:
            if local is not None:
                raise InputError(f"is damaged: line {position} starts a second local potential")
            local = rows
        elif np.any(rows[:, 2:] * energies):
            if label not in range(len(counts)) or len(energies) != counts[int(label)]:
                raise InputError(f"is damaged: line {position} does not fit the line nproj")
            channels.append(ProjectorChannel(int(label), np.diag(energies), rows[:, 2:].T))
    if local is None:
        raise InputError("has no block with the local potential")
    mesh, core, atom = local[:, 1], None, None
    if radius := _core_radius(lines):
        core = _rows(lines[start:], size, 4)[:, 2] / (4 * np.pi) * (mesh <= radius)
        start += size
    if extension == _WITH_ATOMIC_DENSITY and (channels or len(lines) >= start + size):
        atom = _rows(lines[start:], size, 3)[:, 2] / (4 * np.pi)
    return RadialData(mesh, local[:, 2], channels, core, atom)


def _format_6(lines: list[Line], filled: list[Line], highest_l: int, size: int) -> RadialData:
    """Format 6 has eighteen lines of header after the title, then rows of index, r, u and v.

    Rows of r, 4π times the core density and two of its derivatives may follow.
    """
    if highest_l > 0:
        raise checks.unsupported("a semilocal pseudopotential")
    body = _filled(lines[18:])
    _, mesh, _, potential = _rows(body, size, 4).T
    core = None
    if radius := _core_radius(filled):
        radii, density, _ = _columns(body[size:], size, 3).T
        if not np.allclose(radii, mesh, rtol=1e-4):
            raise InputError("is damaged: its core density is not on the mesh of its potential")
        core = density / (4 * np.pi) * (mesh <= radius)
    return RadialData(mesh, potential, core_density=core)


def _core_radius(lines: list[Line]) -> float | None:
    """The radius in bohr at which the core density ends, or None without a core correction."""
    radius, amount = _leading(lines, 2, 2)
    if amount > 0 and radius <= 0:
        raise InputError("is damaged: it has a core correction, but rchrg gives it no radius")
    return radius if amount > 0 else None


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


def _columns(lines: list[Line], size: int, columns: int) -> Array:
    """The first `columns` numbers in each of the first `size` lines."""
    if len(lines) < size:
        raise InputError(f"is cut short: a table has {len(lines)} of {size} rows")
    words = " ".join([word for _, text in lines[:size] for word in text.split()[:columns]])
    try:
        return numbers(words, "a table").reshape(size, columns)
    except (InputError, ValueError):  # Line by line is slower, but finds the one at fault.
        return np.array([_leading(lines, index, columns) for index in range(size)])


def _rows(lines: list[Line], size: int, columns: int) -> Array:
    """The `_columns` of a table whose rows must start with their index."""
    rows = _columns(lines, size, columns)
    misplaced = np.flatnonzero(rows[:, 0] != np.arange(1, size + 1))
    if misplaced.size:
        raise InputError(f"line {lines[misplaced[0]][0]} should be row {misplaced[0] + 1}")
    return rows
