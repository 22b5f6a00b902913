"""The Protein Data Bank's format, which is read by its columns."""

import re
from functools import cache, partial
from itertools import groupby

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures.elements import (
    as_symbol,
    element_in_residue,
    given_element,
    note_guesses,
    numbers_of,
    remedy,
)
from stdask.structures.formats.xyz import ipi_units
from stdask.structures.reading import Frames, Reading, triples

# Until 1996, columns 73 to 80 held the entry's code and the number of the line.
_OLD_ENDING = re.compile(r"\d\w{3}[ A-Z\d][ \d]{2}\d")
_SHIFTED_ATOM = re.compile(r"[^A-Z#]+(ATOM|HETATM)\s*\d")
_FORMAL_CHARGE = re.compile(r"(\d?)([+-])(\d?)\s*$")
_LAST_SYMBOL = re.compile(r"(?<![A-Za-z])([A-Za-z]{1,2})(\d?[+-]\d?|0)?\s*$")


def frames(text: str, reading: Reading) -> Frames:
    found: Frames = []
    records: dict[str, str] = {}
    rows: list[str] = []
    for line in [*text.split("\n"), "END"]:
        record = line[:6].upper()
        if record.startswith(("ATOM", "HETATM")):
            rows.append(line)
        elif record.startswith(("END", "MODEL")) and rows:
            found.append(partial(_read, dict(records), rows, reading))
            rows = []
        elif _SHIFTED_ATOM.match(line):
            raise InputError(f"an atom's record must start in column 1: {line[:40]!r}")
        else:
            records[record.strip()] = line
    return found


def _read(records: dict[str, str], rows: list[str], reading: Reading) -> Atoms:
    if any(len(row.rstrip()) < 54 for row in rows):
        raise InputError("an ATOM record is cut short, or its coordinates are not in columns 31–54")
    positions = triples([(row[30:38], row[38:46], row[46:54]) for row in rows], "atom")
    unit, cell_unit = ipi_units(records.get("TITLE", ""), reading) or (1, 1)
    atoms = Atoms(_numbers(rows, positions * unit, reading), positions * unit)
    shares = [row[54:60].strip() for row in rows]
    if all(re.fullmatch(r"-?\d*\.?\d+", share) for share in shares):
        atoms.new_array("occupancy", np.array(shares, dtype=float))
    _set_names(atoms, rows)
    charges = filter(None, (_FORMAL_CHARGE.search(row, 76) for row in rows))
    atoms.info["charge"] = sum(int(one[2] + (one[1] or one[3] or "1")) for one in charges)
    announced = records.get("MASTER", "")[50:55].strip()
    if announced.isdecimal() and int(announced) > len(rows):
        reading.warn(f"its MASTER record announces {announced} atoms, but {len(rows)} are listed")
    if "CRYST1" in records:
        _set_cell(atoms, records, cell_unit, reading)
    return atoms


def _set_names(atoms: Atoms, rows: list[str]) -> None:
    columns = {
        "atomtypes": [row[12:16].strip() for row in rows],
        "residuenames": [row[17:21].strip() for row in rows],
        "chains": [row[21].strip() for row in rows],
        "residuenumbers": _residue_numbers([row[22:26].strip() for row in rows]),
        "insertion_codes": [row[26].strip() for row in rows],
        "hetero": [row[:6].upper() == "HETATM" for row in rows],
    }
    for name, values in columns.items():
        atoms.new_array(name, np.array(values))


def _residue_numbers(labels: list[str]) -> list[int]:
    """Beyond 9,999, programs write letters or stars. Such a residue follows the last."""
    numbers: list[int] = []
    for label, same in groupby(labels):
        is_plain = re.fullmatch(r"-?[0-9]+", label)
        numbers += [int(label) if is_plain else (numbers or [0])[-1] + 1] * len([*same])
    return numbers


def _numbers(rows: list[str], positions: Array, reading: Reading) -> Array:
    names = [row[12:16].strip() for row in rows]
    stated = list(map(_element_column, rows))
    in_residue, guesses = cache(element_in_residue), {}
    for index, (name, row) in enumerate(zip(names, rows, strict=True)):
        element = in_residue(name, row[17:21].strip())
        if element and not stated[index]:
            stated[index] = element
            if name != element:
                guesses[name] = element
        elif element not in ("", stated[index]) and stated[index] == as_symbol(name):
            stated[index] = ""  # Some programs copy the name CA there. The bonds will tell.
    note_guesses(guesses, "residue", reading)
    numbers = numbers_of(names, positions, reading, stated)
    # A name that starts in column 14 is that of a one-letter element, but not to every program.
    doubtful = {
        name
        for name, row, element, number in zip(names, rows, stated, numbers, strict=True)
        if not element and re.match(" [HCN][ABGDE]", row[12:16]) and number not in (1, 6, 7)
    }
    if unsettled := sorted(name for name in doubtful if not given_element(name, reading)):
        reading.warn(
            f"{', '.join(unsettled)} starts in column 14, as a one-letter element would, but is "
            f"taken as a two-letter one, for it has no bonds; {remedy(unsettled)}"
        )
    return numbers


def _element_column(row: str) -> str:
    if _OLD_ENDING.match(row, 72):
        return ""
    # Some programs miss columns 77 and 78 by one.
    last = _LAST_SYMBOL.search(row, 66)
    return as_symbol(last[1] if last and last.end(1) > 76 else row[76:78].strip())


def _set_cell(atoms: Atoms, records: dict[str, str], unit: float, reading: Reading) -> None:
    line = records["CRYST1"]
    fields = [line[6:15], line[15:24], line[24:33]], [line[33:40], line[40:47], line[47:54]]
    words = line[6:].split()
    if not all(re.fullmatch(r" *[\d.]+ *", field) for field in fields[0] + fields[1]):
        fields = words[:3], words[3:6]
    lengths, angles = triples(fields, "CRYST1's triple")
    # The format's way to say that there is no crystal is a cube of 1 Å; some programs write 0.
    if lengths.max() < 1.001:
        return
    cell = cellpar_to_cell([*lengths * unit, *angles])
    atoms.cell, atoms.pbc = cell, True
    if all(f"SCALE{axis}" in records for axis in "123"):
        rows = [re.findall(r"-?\d*\.\d+", records[f"SCALE{axis}"][6:55]) for axis in "123"]
        scale = triples(rows, "SCALE")
        atoms.positions = in_standard_frame(atoms.positions, scale, cell, "SCALE", reading)
    if (group := line[55:66].strip()).replace(" ", "").upper() not in ("", "P1", "P11"):
        reading.warn(
            f"the symmetry of space group {group} is not applied: only the listed atoms are used"
        )


def in_standard_frame(
    positions: Array, scale: Array, cell: Array, name: str, reading: Reading
) -> Array:
    """Positions turned into the frame of `cell`, given the matrix that makes them fractional."""
    turn = scale.T @ cell
    if np.allclose(turn, np.eye(3), atol=2e-3) or np.allclose(scale, np.eye(3)):
        return positions
    left, stretches, right = np.linalg.svd(turn)
    if np.abs(stretches - 1).max() > 5e-3:
        reading.warn(f"{name} does not fit the lengths and angles of the cell, and is not used")
        return positions
    reading.notes.append(f"turned the atoms into the cell's frame, as {name} says")
    # The matrix has few digits, so only its rotation is kept.
    return positions @ left @ right
