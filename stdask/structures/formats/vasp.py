"""VASP's POSCAR, the files that start with one (CONTCAR, CHGCAR, LOCPOT), and XDATCAR."""

import re
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

import numpy as np
from ase import Atoms
from ase.geometry import complete_cell

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.limits import check_atom_count
from stdask.structures.elements import ELEMENTS, as_symbol, numbers_of
from stdask.structures.motion import PER_FS, set_deuterium, velocities_in
from stdask.structures.reading import Frames, Reading, quoted, triples

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COORDINATES = re.compile(r"\s*([-+]?[\d.][\d.eE+-]*(\s+|$)){3}")
_ENGLISH = frozenset(("Am", "As", "At", "Be", "He", "I", "In", "No"))
# The length of the block of lattice velocities, which a CONTCAR has after dynamics of the cell.
_LATTICE_LINES = 8


@dataclass(frozen=True)
class _PoscarHeader:
    """All that comes before the line Selective dynamics, Direct or Cartesian."""

    title: str
    scale: Array
    cell: Array
    symbols: list[str]
    counts: list[int]
    stop: int
    """The index of the line after the header."""


def poscar_frames(text: str, reading: Reading) -> Frames:
    # A CHGCAR may go on for gigabytes.
    header = _header(text[:100_000].split("\n"), 0)
    lines = text.split("\n", header.stop + 2 * sum(header.counts) + _LATTICE_LINES + 3)
    selective = "".join(lines[header.stop : header.stop + 1]).lstrip()[:1] in ("s", "S")
    _check_rows(lines, header.stop + selective, header)
    return [partial(_read_poscar, lines, header.stop + selective, header, reading, selective)]


def xdatcar_frames(text: str, reading: Reading) -> Frames:
    lines = text.rstrip().split("\n")
    start = 0
    while start < len(lines):
        # Where the cell varies, each frame has a header, whose second line is the scale.
        if start == 0 or (start + 1 < len(lines) and len(lines[start + 1].split()) == 1):
            header = _header(lines, start)
            start = header.stop
        _check_rows(lines, start, header)
        yield partial(_read, lines, start, header, reading)
        start += 1 + sum(header.counts)


def _words(line: str) -> list[str]:
    return re.split("[!#]", line)[0].split()


def _header(lines: list[str], start: int) -> _PoscarHeader:
    if len(lines) < start + 8:
        raise InputError("is cut short: a POSCAR has at least 8 lines")
    factors = list(takewhile(_NUMBER.fullmatch, _words(lines[start + 1])))
    if not factors:
        raise InputError(f"line {start + 2} should be the scale, not {quoted([lines[start + 1]])}")
    scale = np.array(factors[:3] if len(factors) > 2 else factors[:1], dtype=float)
    cell = triples([_words(line) for line in lines[start + 2 : start + 5]], "cell vector")
    if scale[0] < 0:  # A negative scale is the volume.
        scale = np.cbrt(-scale[:1] / abs(np.linalg.det(cell)))
    # VASP wraps the symbols and the counts after 20 of them.
    symbols: list[str] = []
    counts: list[int] = []
    stop = start + 5
    while stop < len(lines) and (words := _words(lines[stop])):
        if words[0].isdecimal() and not 0 < len(symbols) <= len(counts):
            counts += map(int, takewhile(str.isdecimal, words))
        elif counts:
            break
        else:
            symbols += words
        stop += 1
    if not counts or len(symbols) not in (0, len(counts)):
        raise InputError(f"the elements {quoted(symbols)} do not match their counts {counts}")
    check_atom_count(sum(counts), "the line of counts")
    return _PoscarHeader(lines[start], scale, cell * scale, symbols, counts, stop)


def _check_rows(lines: list[str], mode: int, header: _PoscarHeader) -> None:
    count = sum(header.counts)
    stop = mode + 1 + count
    if stop > len(lines):
        raise InputError(f"is cut short: it announces {count} atoms")
    if _COORDINATES.match(lines[mode]):
        raise InputError(f"line {mode + 1} should say Direct or Cartesian")
    # Velocities and grids follow only after a blank line or a word.
    if stop < len(lines) and _COORDINATES.match(lines[stop][:200]):
        raise InputError(f"has more positions than the {count} atoms that it announces")


def _read_poscar(
    lines: list[str], mode: int, header: _PoscarHeader, reading: Reading, selective: bool
) -> Atoms:
    """The atoms, with the velocities that may follow their positions."""
    atoms = _read(lines, mode, header, reading, selective)
    rest = [line[:200] for line in lines[mode + 1 + len(atoms) :]]
    if rest and rest[0].lstrip()[:1] in ("l", "L"):
        rest = rest[_LATTICE_LINES:]
    # In a CHGCAR, the three whole numbers of the grid come next.
    if len(rest) > 1 and _COORDINATES.match(rest[1]) and "." in rest[1]:
        velocities = velocities_in(
            [_words(line)[:3] for line in rest[1:][: len(atoms)]], len(atoms)
        )
        # Direct velocities are per time step, which the file does not state.
        is_cartesian = rest[0].strip()[:1].lower() in ("", "c", "k")
        if velocities.any():
            atoms.set_velocities(velocities * (PER_FS if is_cartesian else np.nan))
    return atoms


def _read(
    lines: list[str], mode: int, header: _PoscarHeader, reading: Reading, selective: bool = False
) -> Atoms:
    rows = [re.sub("[!#]", " ", row).split() for row in lines[mode + 1 :][: sum(header.counts)]]
    cartesian = lines[mode].lstrip()[:1].lower() in ("c", "k") and "Konfig" not in lines[mode]
    positions = triples(rows, "atom")
    positions = positions * header.scale if cartesian else positions @ complete_cell(header.cell)
    # Some programs end each row with its element.
    column = 6 if selective else 3
    tails = [as_symbol(row[column]) if len(row) == column + 1 else "" for row in rows]
    groups = header.symbols or [str(group + 1) for group in range(len(header.counts))]
    labels = np.repeat(groups, header.counts).tolist()
    is_settled = all(reading.given_element(group) for group in groups)
    if header.symbols or is_settled:
        stated = np.repeat(list(map(as_symbol, groups)), header.counts).tolist()
        if all(tails) and all(stated) and tails != stated and not is_settled:
            cause = "the elements after its positions differ from its line of symbols"
            reading.doubt(f"{cause}, which is read", "make them agree")
    elif all(tails):
        stated = tails
    else:
        stated = np.repeat(_unlisted_symbols(header, reading), header.counts).tolist()
    numbers = numbers_of(labels, positions, reading, stated)
    atoms = Atoms(numbers, positions, cell=header.cell, pbc=True)
    set_deuterium(atoms, labels)
    if selective:
        flags = [
            [flag.lstrip(".")[:1] in ("f", "F") for flag in [*r, "", "", ""][3:6]] for r in rows
        ]
        atoms.new_array("fixed_along_cell", np.array(flags, dtype=bool))
    return atoms


def _unlisted_symbols(header: _PoscarHeader, reading: Reading) -> list[str]:
    """The elements of a POSCAR from before VASP 5: those of the POTCAR, or of the title."""
    from ase.io.vasp import get_atomtypes

    potcar = reading.path.with_name("POTCAR")
    if potcar.is_file() and len(symbols := get_atomtypes(potcar)) == len(header.counts):
        reading.notes.append(f"took the elements {' '.join(symbols)} from the POTCAR")
        return list(map(as_symbol, symbols))
    symbols, sure = _title_symbols(header.title, header.counts)
    remedy = 'add a line of symbols above the line of counts, or system.elements = ["...", ...]'
    if not symbols:
        raise InputError(f"does not name its elements; {remedy}")
    formula = " ".join(f"{name}{count}" for name, count in zip(symbols, header.counts, strict=True))
    reading.notes.append(f"took the elements {formula} from the title")
    if not sure:
        title = quoted(header.title.split())
        reading.doubt(f"the elements {formula} are a guess from the title {title}", remedy)
    return symbols


def _title_symbols(title: str, counts: list[int]) -> tuple[list[str], bool]:
    """The elements in a title, and whether it lists them rather than mentions them."""
    words = re.findall(r"[A-Za-z][A-Za-z\d]*", re.sub(r"_(pv|sv|d|h|s|GW)\b", "", title))
    if len(words) == len(counts) and all(word.capitalize() in ELEMENTS for word in words):
        plain = len(words) == 1 or len({word.islower() for word in words}) == 1
        return [word.capitalize() for word in words], plain
    parts = [re.findall(r"([A-Z][a-z]*|[a-z]+)(\d*)", word) for word in words]
    formulas = [i for i, terms in enumerate(parts) if all(name in ELEMENTS for name, _ in terms)]
    named = [part for index in formulas for part in parts[index]]
    leading = [as_symbol(word) for word in words[: len(counts)]]
    symbols = [name for name, _ in named]
    if len(named) != len(counts):
        return (leading if len(leading) == len(counts) and all(leading) else []), False
    shares = np.array([int(number or 1) for _, number in named])
    fits = np.ptp(shares / np.maximum(counts, 1)) < 1e-9
    listed = symbols == leading and (shares == 1).all()
    adjacent = formulas[-1] - formulas[0] == len(formulas) - 1
    prose = len(formulas) < len(words) and any(words[index] in _ENGLISH for index in formulas)
    return symbols, bool(adjacent and (fits or listed) and not prose)
