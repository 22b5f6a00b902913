"""XYZ, POSCAR and PDB: ASE parses them, once what it would misread is mended or refused."""

import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from stdask.errors import InputError
from stdask.input.limits import check_atom_count

Frames = list[Callable[[], Atoms]]
"""For each frame, the function that parses it."""

ELEMENTS = frozenset(chemical_symbols[1:])


def _parse(lines: list[str], ase_format: str) -> Any:
    from ase.io import read

    # Under MPI, ASE would read on rank 0 and broadcast; only the driver is here.
    return read(io.StringIO("\n".join(lines) + "\n"), format=ase_format, parallel=False)


def xyz_frames(text: str) -> Frames:
    """ASE stops silently at a blank line between frames, and trusts any count of atoms."""
    lines = text.strip().split("\n")
    frames: Frames = []
    start = 0
    while start < len(lines):
        header = lines[start].strip()
        if not header:
            start += 1
            continue
        if not header.isdecimal():
            raise InputError(
                f"line {start + 1} should be the number of atoms, not {header[:60]!r}"
                + ("; is the count before it too small?" if frames else "")
            )
        check_atom_count(int(header), f"line {start + 1}")
        stop = start + 2 + int(header)
        if stop > len(lines):
            raise InputError(f"is cut short: line {start + 1} announces {header} atoms")
        while stop < len(lines) and lines[stop].lstrip().startswith("VEC"):
            stop += 1
        frames.append(partial(_read_xyz, lines, start, stop))
        start = stop
    return frames


def _read_xyz(lines: list[str], start: int, stop: int) -> Atoms:
    header, comment, *rows = lines[start:stop]
    for key in ("Lattice", "Properties", "pbc"):
        comment = re.sub(rf"(?i)\b{key}\s*=\s*", f"{key}=", comment)
    if not re.search(r'Lattice=["\'\[{]|Properties=\w+:|pbc=', comment):
        if re.search(r"Lattice=\S*\d+\.?\d*([ ,]+\S+){8}", comment):
            raise InputError(f'line {start + 2}: write the cell in straight quotes, Lattice="..."')
        comment = ""  # Free text, which need not parse as keys and values.
    comment = re.sub(
        r"(?i)\b(species:s|pos:r):", lambda m: m[0][:-2].lower() + m[0][-2:].upper(), comment
    )
    if "Properties=" not in comment and rows and rows[0].split()[0].isdecimal():
        comment += " Properties=Z:I:1:pos:R:3"
    if "Properties=" in comment and not (
        "pos:R:3" in comment and re.search("species:|Z:", comment)
    ):
        raise InputError(f"line {start + 2}: Properties must name species:S:1 and pos:R:3")
    atoms = _parse([header, comment, *rows], "extxyz")
    if "Lattice=" in comment and not atoms.cell.any() and "pbc=" not in comment:
        raise InputError(
            f"line {start + 2}: the Lattice is zero or cannot be read; check its quotes"
        )
    return atoms


def read_poscar(text: str, path: Path) -> Atoms:
    """ASE takes SI in a title for sulphur, and drops atoms beyond the stated counts."""
    lines = text.rstrip().split("\n")
    if len(lines) < 8:
        raise InputError("is cut short: a POSCAR has at least 8 lines")
    if _words(lines[5])[0].isdecimal():
        lines.insert(5, " ".join(_vasp4_symbols(lines[0], len(_words(lines[5])), path)))
    symbols = [re.split("[_/]", word)[0].capitalize() for word in _words(lines[5])]
    counts = [int(word) for word in _words(lines[6])]
    if len(symbols) != len(counts) or min(counts) < 0:
        raise InputError(f"the elements {symbols} do not match their counts {counts}")
    check_atom_count(sum(counts), "the line of counts")
    start = 9 if lines[7].lstrip()[:1] in ("s", "S") else 8
    stop = start + sum(counts)
    if stop > len(lines):
        raise InputError(f"is cut short: it announces {sum(counts)} atoms")
    # Velocities follow only after a blank line or a word.
    if stop < len(lines) and re.match(r"(\s*[-+]?[\d.]\S*){3}", lines[stop][:200]):
        raise InputError(f"has more positions than the {sum(counts)} atoms that it announces")
    if any(len(line.split()) < 3 for line in lines[start:stop]):
        raise InputError(f"not all of its {sum(counts)} atoms have three coordinates")
    lines[5:7] = " ".join(symbols), " ".join(map(str, counts))
    return _parse(lines[:stop], "vasp")


def _words(line: str) -> list[str]:
    return re.split("[!#]", line)[0].split()


def _vasp4_symbols(title: str, count: int, path: Path) -> list[str]:
    from ase.io.vasp import get_atomtypes

    potcar = path.with_name("POTCAR")
    if potcar.is_file() and len(symbols := get_atomtypes(potcar)) == count:
        return symbols
    words = re.findall("[A-Za-z]+", title)
    leading = [word.capitalize() for word in words[:count]]
    formulas = [re.findall("[A-Z][a-z]*|[a-z]+", word) for word in words]
    in_formulas = [name for parts in formulas if ELEMENTS.issuperset(parts) for name in parts]
    for symbols in (leading, in_formulas):
        if len(symbols) == count and ELEMENTS.issuperset(symbols):
            return symbols
    raise InputError("does not name its elements; add a line of symbols above the line of counts")


def pdb_frames(text: str) -> Frames:
    """ASE makes an empty frame of END after ENDMDL, and gives the cell to the first model only."""
    frames: Frames = []
    cell: list[str] = []
    rows: list[str] = []
    for line in [*text.split("\n"), "END"]:
        record = line[:6].upper()
        if record == "CRYST1":
            cell = [record + line[6:]]
        elif record.startswith(("ATOM", "HETATM")):
            rows.append(record + line[6:])
        elif record.startswith(("END", "MODEL")) and rows:
            frames.append(partial(_read_pdb, cell, rows))
            rows = []
    return frames


def _read_pdb(cell: list[str], rows: list[str]) -> Atoms:
    if any(len(row.rstrip()) < 54 for row in rows):
        raise InputError("an ATOM record is cut short, or its coordinates are not in columns 31–54")
    atoms = _parse([*cell, *map(_with_element, rows)], "proteindatabank")
    # The format's way to say that there is no crystal is a cube of 1 Å; some programs write 0.
    if np.all(atoms.cell.lengths() < 1.001):
        atoms.cell, atoms.pbc = None, False
    elif (group := cell[0][55:66].strip()).replace(" ", "").upper() not in ("", "P1"):
        warnings.warn(
            f"the symmetry of space group {group} is not applied: only the listed atoms are used",
            stacklevel=1,
        )
    return atoms


def _with_element(row: str) -> str:
    """Without an element column, ASE takes an α-carbon (CA) for calcium and HG1 for mercury."""
    row = row.ljust(78)
    name = re.match(r"[ \d]([HCNO])[ABGDEZH]|(H)[ABGDEZH]\d\d", row[12:16])
    if row[76:78].strip() or not name or not row.startswith("ATOM"):
        return row
    if row[12:16].strip() == row[17:21].strip():  # An ion is its own residue.
        return row
    return f"{row[:76]} {name[1] or name[2]}{row[78:]}"
