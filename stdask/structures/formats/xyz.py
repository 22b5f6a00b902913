"""XYZ: plain, extended, and with the headers of i-PI and LAMMPS."""

import io
import re
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures.electrons import keys_in_comment
from stdask.structures.elements import element_of_mass, numbers_of, of_atomic_number, remedy
from stdask.structures.motion import set_deuterium
from stdask.structures.reading import Frames, Reading, count_in, triples

_IPI_CELL = re.compile(r"CELL[({\[](abcABC|H|GENH)[)}\]]:?((?:\s+[-+.\deE]+){6,9})")
_STATED_UNIT = re.compile(
    r"(?:^\W*(?:in +)?(?=\w+\W*$)|(?:^|(?<!\w )\b)(?:length[_ ])?units?\W+(?=bohr|nm)"
    r"|\b(?:coord\w*|positions?|geometry)\W+(?:are +)?(?:in +)?)"
    r"(bohrs?|atomic units|a\.u|au(?<!^au)|nm|pm(?<!^pm))\b",
    re.IGNORECASE,
)
_BARE_BOHR = re.compile(r"(?i)(?<![\d/] )(?<![\d/])\bbohrs?\b")
_IN_ANGSTROM = re.compile(r"(?i)\b(units?\W+|(coord\w*|positions?)\W+in +|to +)(angstrom|Å)")


def frames(text: str, reading: Reading) -> Frames:
    lines = text.rstrip().split("\n")
    start = stop = 0
    while start < len(lines):
        if not lines[start].strip():
            start += 1
            continue
        if stop and len(lines[start].split()) > 3:
            raise InputError(
                f"line {start + 1} is one more atom; is the count before it too small?"
            )
        count = count_in(lines[start], f"line {start + 1}")
        stop = start + 2 + count
        if stop > len(lines):
            raise InputError(f"is cut short: line {start + 1} announces {count} atoms")
        while stop < len(lines) and lines[stop].lstrip().startswith("VEC"):
            stop += 1
        yield partial(_read, lines, start, count, stop, reading)
        start = stop


def _read(lines: list[str], start: int, count: int, stop: int, reading: Reading) -> Atoms:
    _, comment, *rows = lines[start:stop]
    keys = _keys(comment, start + 2)
    if "Properties=" in keys:
        atoms, labels, stated = _with_columns(keys, rows[:count], reading)
    else:
        words = [row.split() for row in rows[:count]]
        atoms = Atoms(positions=triples(words, "atom", first=1))
        labels = [row[0] for row in words]
        stated = _atomic_numbers(labels, comment, reading)
        header = _parse(keys, [])
        atoms.cell, atoms.pbc = header.cell, header.pbc
    for axis, vector in enumerate(triples([row.split() for row in rows[count:]], "VEC", 1)):
        atoms.cell[axis], atoms.pbc[axis] = vector, True
    if "Lattice=" in keys and not atoms.cell.any() and "pbc=" not in keys:
        raise InputError(
            f"line {start + 2}: the Lattice is zero or cannot be read; check its quotes"
        )
    _apply_units(atoms, comment, reading)
    atoms.numbers = numbers_of(labels, atoms.positions, reading, stated)
    set_deuterium(atoms, labels)
    atoms.info |= keys_in_comment(comment, atoms.numbers.sum())
    return atoms


def _keys(comment: str, line: int) -> str:
    """The comment line in ASE's spelling of extended XYZ, or "" if it is free text."""
    for key in ("Lattice", "Properties", "pbc"):
        comment = re.sub(rf"(?i)\b{key}\s*=\s*", f"{key}=", comment)
    if not re.search(r'Lattice=["\'\[{]|Properties="?\w+:|pbc=', comment):
        if re.search(r"Lattice=\S*\d+\.?\d*([ ,]+\S+){8}", comment):
            raise InputError(f'line {line}: write the cell in straight quotes, Lattice="..."')
        return ""
    return re.sub(r"(?i)\bpos:r:", "pos:R:", comment)


def _parse(keys: str, rows: list[str]) -> Any:
    from ase.io import read

    text = "\n".join([str(len(rows)), keys, *rows, ""])
    # Under MPI, ASE would read on rank 0 and broadcast; only the driver is here.
    return read(io.StringIO(text), format="extxyz", parallel=False)


def _with_columns(
    keys: str, rows: list[str], reading: Reading
) -> tuple[Atoms, list[str], list[str] | None]:
    """The atoms, their labels, and the elements that other columns give."""
    # Under another name, ASE passes the species on as they are written.
    keys, renamed = re.subn(r"(?i)\b(species|element):s:", "file_label:S:", keys, count=1)
    if "pos:R:3" not in keys or not (renamed or re.search(r"\b(Z|type):I:", keys)):
        raise InputError("its Properties must name species:S:1 and pos:R:3")
    width = sum(map(int, re.findall(r":[RISL]:(\d+)", keys.split("Properties=")[1].split()[0])))
    for index, row in enumerate(rows):
        if len(row.split()) < width:
            raise InputError(f"atom {index + 1} has fewer than the {width} columns of Properties")
    atoms = _parse(keys, rows)
    columns = atoms.arrays
    labels = list(map(str, columns.get("file_label", columns.get("type", atoms.numbers))))
    if atoms.numbers.any():
        return atoms, labels, list(map(of_atomic_number, atoms.numbers))
    masses = columns.get("masses", columns.get("mass"))
    if masses is None or not labels[0].isdecimal():
        return atoms, labels, None
    by_type = {key: element_of_mass(m) for key, m in dict(zip(labels, masses, strict=True)).items()}
    reading.note_guesses(by_type, "mass")
    return atoms, labels, [by_type[label] for label in labels]


def _atomic_numbers(labels: list[str], comment: str, reading: Reading) -> list[str] | None:
    """The elements that numbers in the first column stand for, unless they are types."""
    numbers = {label: int(label) for label in set(labels) if label.isdecimal()}
    if not numbers or re.search(r"(?i)^\s*Atoms\b(\.|\s*$)|Timestep|LAMMPS|\bVMD\b", comment):
        return None
    if not (left := sorted(numbers.keys() - reading.elements.keys())):
        return None
    if len(labels) > 2 and max(numbers.values()) == len(numbers):
        reading.doubt(
            f"{', '.join(left)} in the first column are read as atomic numbers (1 is hydrogen), "
            "but may be atom types",
            remedy(left),
        )
    symbols = {label: of_atomic_number(number) for label, number in sorted(numbers.items())}
    reading.note_guesses(symbols, "atomic number")
    return [symbols.get(label, "") for label in labels]


def _apply_units(atoms: Atoms, comment: str, reading: Reading) -> None:
    if cell := _IPI_CELL.search(comment):
        units = ipi_units(comment, reading)
        if units is None:
            raise InputError(
                "its i-PI header (CELL) does not give both units; end that line with "
                "positions{angstrom} cell{angstrom}, or with atomic_unit for bohr"
            )
        atoms.positions *= units[0]
        atoms.cell, atoms.pbc = _ipi_cell(cell[1], cell[2].split()) * units[1], True
    elif re.search(r"CELL[({\[]", comment):
        raise InputError("its i-PI header should give CELL(abcABC): three lengths, three angles")
    elif unit := re.search(r"positions\{(\w+)\}", comment) or _STATED_UNIT.search(comment):
        size = reading.unit(unit[1])
        atoms.positions *= size
        atoms.cell = atoms.cell.array * size
    elif _BARE_BOHR.search(comment) and not _IN_ANGSTROM.search(comment):
        reading.doubt(
            "its comment speaks of bohr, but the positions are read in angstrom",
            "write units=bohr or units=angstrom there",
        )


def ipi_units(header: str, reading: Reading) -> tuple[float, float] | None:
    """The units of the positions and of the cell, if an i-PI header has both."""
    units = dict(re.findall(r"\b(?!CELL)(\w+)\{(\w+)\}", header))
    cell = units.pop("cell", None)
    if not (cell and units):
        return None
    quantity, unit = units.popitem()
    if quantity not in ("positions", "x_centroid"):
        raise InputError(f"is i-PI's trajectory of {quantity}; give that of the positions")
    return reading.unit(unit), reading.unit(cell, "cell")


def _ipi_cell(kind: str, words: list[str]) -> Array:
    values = np.array(words, dtype=float)
    if kind == "abcABC":
        return cellpar_to_cell(values[:6])
    # The vectors are the columns of H, and the rows of GENH.
    return values.reshape(3, 3).T if kind == "H" else values.reshape(3, 3)
