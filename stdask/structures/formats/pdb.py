"""The Protein Data Bank's format. gemmi reads it, apart from the fields that it would misread."""

import re
from functools import partial

import gemmi
import numpy as np
from ase import Atoms

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures.checks import check_overlaps, check_positions
from stdask.structures.deposited import (
    has_symmetry,
    in_one_conformation,
    in_standard_frame,
    without_crystal,
)
from stdask.structures.elements import as_symbol, element_in_residue, numbers_of, remedy
from stdask.structures.formats.xyz import ipi_units
from stdask.structures.hydrogens import check_hydrogens
from stdask.structures.motion import set_deuterium
from stdask.structures.reading import Frames, Reading, triples
from stdask.structures.space_groups import operations_of
from stdask.structures.symmetry import filled_cell, fits

# Until 1996, columns 73 to 80 held the entry's code and the number of the line.
_OLD_ENDING = re.compile(r"\d\w{3}[ A-Z\d][ \d]{2}\d")
_SHIFTED_ATOM = re.compile(r"[^A-Z#]+(ATOM|HETATM)\s*\d")
_FORMAL_CHARGE = re.compile(r"(\d?)([+-])(\d?)\s*$")
_LAST_SYMBOL = re.compile(r"(?<![A-Za-z])([A-Za-z]{1,2})(\d?[+-]\d?|0)?\s*$")


def frames(text: str, reading: Reading) -> Frames:
    records: dict[str, str] = {}
    rows: list[str] = []
    for line in [*text.split("\n"), "END"]:
        record = line[:6].upper()
        if record.startswith(("ATOM", "HETATM")):
            rows.append(line)
        elif record.startswith(("END", "MODEL")) and rows:
            yield partial(_read, dict(records), rows, reading)
            rows = []
        elif _SHIFTED_ATOM.match(line):
            raise InputError(f"an atom's record must start in column 1: {line[:40]!r}")
        else:
            records[record.strip()] = line


def _read(records: dict[str, str], rows: list[str], reading: Reading) -> Atoms:
    if any(len(row.rstrip()) < 54 for row in rows):
        raise InputError("an ATOM record is cut short, or its coordinates are not in columns 31–54")
    unit, cell_unit = ipi_units(records.get("TITLE", ""), reading) or (1, 1)
    # gemmi would read a mistyped coordinate as zero.
    positions = unit * triples([(row[30:38], row[38:46], row[46:54]) for row in rows], "atom")
    atoms = Atoms(_numbers(rows, positions, reading), positions)
    set_deuterium(atoms, [row[76:78].strip() or row[12:16].strip() for row in rows])
    check_positions(atoms)
    entry = _entry(records.get("CRYST1", ""), rows)
    sites = sorted(entry[0].all(), key=lambda site: site.atom.serial)
    columns = {
        "atomtypes": [site.atom.name for site in sites],
        "residuenames": [row[17:21].strip() for row in rows],
        "chains": [site.chain.name for site in sites],
        "residuenumbers": [site.residue.seqid.num or 0 for site in sites],
        "insertion_codes": [site.residue.seqid.icode.strip() for site in sites],
        "hetero": [site.residue.het_flag == "H" for site in sites],
        "occupancy": [site.atom.occ for site in sites],
        "initial_charges": list(map(_formal_charge, rows)),
    }
    for name, values in columns.items():
        atoms.new_array(name, np.array(values))
    letters = np.array([site.atom.altloc.strip("\0") for site in sites])
    atoms = in_one_conformation(atoms, letters, reading)
    # The format's way to say that there is no crystal is a cube of 1 Å; some programs write 0.
    if max(entry.cell.parameters[:3]) > 1.001:
        atoms.cell, atoms.pbc = cell_unit * np.array(entry.cell.orth.mat.tolist()).T, True
        atoms = _in_crystal(atoms, entry, records, reading)
    check_hydrogens(atoms, reading)
    return atoms


def _entry(cell: str, rows: list[str]) -> gemmi.Structure:
    """gemmi's structure, whose serial numbers are the atoms' places in the file."""
    fields = [cell[6:15], cell[15:24], cell[24:33], cell[33:40], cell[40:47], cell[47:54]]
    if cell and not all(re.fullmatch(r" *[\d.]+ *", field) for field in fields):
        # gemmi would pass over a cell that is not in its columns.
        fields, group = cell[6:].split()[:6], " ".join(cell[6:].split()[6:])
    else:
        group = cell[55:66].strip()
    # gemmi stumbles over a residue's fourth letter, and over old line numbers in the last columns.
    lines = (
        f"{row[:6]}{_serial(index)}{row[11:20]} {row[21:66]}\n" for index, row in enumerate(rows)
    )
    entry = gemmi.read_pdb_string("".join(lines).encode("ascii", "replace"))
    if cell:
        entry.cell.set(*triples([fields[:3], fields[3:]], "CRYST1's triple").ravel())
    entry.spacegroup_hm = group
    return entry


def _serial(number: int) -> str:
    """A serial number in five columns. From 100,000 on it is in base 36, starting at A0000."""
    return f"{number:5}" if number < 100_000 else np.base_repr(number - 100_000 + 10 * 36**4, 36)


def _formal_charge(row: str) -> float:
    match = _FORMAL_CHARGE.search(row, 76)
    return float(match[2] + (match[1] or match[3] or "1")) if match else 0.0


def _numbers(rows: list[str], positions: Array, reading: Reading) -> Array:
    names = [row[12:16].strip() for row in rows]
    stated = list(map(_element_column, rows))
    guesses = {}
    for index, (name, row) in enumerate(zip(names, rows, strict=True)):
        element = element_in_residue(name, row[17:21].strip())
        if element and not stated[index]:
            stated[index] = guesses[name] = element
        elif element not in ("", stated[index]) and stated[index] == as_symbol(name):
            stated[index] = ""  # Some programs copy the name CA there. The bonds will tell.
    reading.note_guesses(guesses, "residue")
    numbers = numbers_of(names, positions, reading, stated)
    # A name that starts in column 14 is that of a one-letter element, but not to every program.
    doubtful = {
        name
        for name, row, element, number in zip(names, rows, stated, numbers, strict=True)
        if not element and re.match(" [HCN][ABGDE]", row[12:16]) and number not in (1, 6, 7)
    }
    if unsettled := sorted(name for name in doubtful if not reading.given_element(name)):
        reading.doubt(
            f"{', '.join(unsettled)} starts in column 14, as a one-letter element would, but has "
            "no bonds, as befits the two-letter one",
            remedy(unsettled),
        )
    return numbers


def _element_column(row: str) -> str:
    if _OLD_ENDING.match(row, 72):
        return ""
    # Some programs miss columns 77 and 78 by one.
    last = _LAST_SYMBOL.search(row, 66)
    return as_symbol(last[1] if last and last.end(1) > 76 else row[76:78].strip())


def _in_crystal(
    atoms: Atoms, entry: gemmi.Structure, records: dict[str, str], reading: Reading
) -> Atoms:
    name, cell, origin = entry.spacegroup_hm, atoms.cell.array, np.zeros(3)
    if alone := without_crystal(atoms, name, reading):
        return alone
    if all(f"SCALE{axis}" in records for axis in "123"):
        rows = [re.findall(r"-?\d*\.\d+", records[f"SCALE{axis}"][6:55]) for axis in "123"]
        scale = triples(rows, "SCALE")
        atoms.positions = in_standard_frame(atoms.positions, scale, cell, "SCALE", reading)
        origin = np.array([float([*row, 0][3]) for row in rows]) @ cell
    if not has_symmetry(name):
        return atoms
    if reading.system.as_listed:
        reading.notes.append(f"the space group {name} is not applied")
        return atoms
    ways_out = 'write P 1 in CRYST1 if the atoms are the whole cell, or set boundary = "open"'
    group = entry.find_spacegroup()
    if not (group and fits(operations := operations_of(group), cell)):
        raise InputError(f"the space group {name!r} is unknown, or not of this cell; {ways_out}")
    if group.ext in "12" and ":" not in name:
        raise InputError(f"the space group {name} has two origins; save the crystal as a CIF")
    atoms.positions += origin
    try:
        crystal = filled_cell(atoms, operations, reading)[0]
        check_overlaps(crystal.numbers, crystal.positions, cell)
    except InputError as error:
        raise InputError(f"in the space group {name}, {error}; {ways_out}") from None
    reading.notes.append(f"applied the {len(operations[0])} symmetry operations of {name}")
    return crystal
