"""The .gro files of GROMACS and the .g96 files of GROMOS, which are in nanometres."""

import re
from functools import partial

import numpy as np
from ase import Atoms

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures.checks import check_positions
from stdask.structures.elements import element_in_residue, numbers_of
from stdask.structures.hydrogens import check_hydrogens
from stdask.structures.motion import PER_PS, velocities_in
from stdask.structures.reading import Frames, Reading, check_count, count_in, triples

_BOX = re.compile(r"(\s*[-+]?[\d.]+([eE][-+]?\d+)?(?!\S)){3,9}\s*")


def gro_frames(text: str, reading: Reading) -> Frames:
    lines = text.rstrip().split("\n")
    start = 0
    while start + 1 < len(lines):
        count = count_in(lines[start + 1], f"line {start + 2}")
        stop = start + 2
        while stop < len(lines) and lines[stop].strip() and not _is_box(lines[stop]):
            stop += 1
        check_count(count, stop - start - 2, f"line {start + 2}")
        box = "".join(lines[stop : stop + 1])
        yield partial(_read_gro, lines[start + 2 : stop], box, reading)
        start = stop + 1


def _is_box(line: str) -> bool:
    return bool(_BOX.fullmatch(line)) and len(line.split()) in (3, 9)


def _read_gro(rows: list[str], box: str, reading: Reading) -> Atoms:
    # The fields are as wide as the decimal points are apart.
    points = [match.start() for match in re.finditer(r"\.", "".join(rows[:1])[20:])]
    width = points[1] - points[0] if len(points) > 1 else 8
    fields = [[row[20 + i * width : 20 + (i + 1) * width] for i in range(6)] for row in rows]
    names = [(row[10:15].strip(), row[5:10].strip(), row[:5].strip()) for row in rows]
    atoms = _atoms(names, triples(fields, "atom"), box, reading)
    if any("." in row[3] for row in fields):
        _set_velocities(atoms, [row[3:] for row in fields])
    return atoms


def _set_velocities(atoms: Atoms, rows: list[list[str]]) -> None:
    """Set the velocities from rows of three words, in nm/ps."""
    atoms.set_velocities(10 * PER_PS * velocities_in(rows, len(atoms)))


def g96_frames(text: str, reading: Reading) -> Frames:
    text = re.sub(r"(?m)^#.*\n", "", text)
    blocks = re.findall(r"(?ms)^POSITION\s*\n(.*?)^END", text)
    boxes = re.findall(r"(?m)^BOX\s*\n(.*)", text) or [""] * len(blocks)
    if not blocks or len(boxes) != len(blocks):
        raise InputError("needs a POSITION block, with the atoms' names and an END, for each BOX")
    velocities = re.findall(r"(?ms)^VELOCITY(?:RED)?\s*\n(.*?)^END", text)
    if len(velocities) != len(blocks):
        velocities = [""] * len(blocks)
    frames = zip(blocks, velocities, boxes, strict=True)
    return [partial(_read_g96, *frame, reading) for frame in frames]


def _read_g96(block: str, velocities: str, box: str, reading: Reading) -> Atoms:
    rows = [row.split() for row in block.splitlines() if row.strip()]
    positions = triples([row[-3:] for row in rows], "atom")
    atoms = _atoms([(row[2], row[1], row[0]) for row in rows], positions, box, reading)
    if velocities:
        _set_velocities(atoms, [row.split()[-3:] for row in velocities.splitlines() if row.strip()])
    return atoms


def _atoms(
    names: list[tuple[str, str, str]], positions: Array, box: str, reading: Reading
) -> Atoms:
    """The atoms of a frame. `names` has each atom's name, and its residue's name and number."""
    labels, stated = [row[0] for row in names], [element_in_residue(*row[:2]) for row in names]
    reading.note_guesses(dict(zip(labels, stated, strict=True)), "residue")
    cell, entries = np.zeros(9), np.array(box.split(), dtype=float)
    cell[[0, 4, 8, 1, 2, 3, 5, 6, 7][: len(entries)]] = entries
    numbers = numbers_of(labels, 10 * positions, reading, stated)
    atoms = Atoms(numbers, 10 * positions, cell=10 * cell.reshape(3, 3), pbc=cell.any())
    check_positions(named := atoms.copy())
    keys = ("atomtypes", "residuenames", "residuenumbers")
    named.arrays |= dict(zip(keys, np.array(names, dtype=str).reshape(-1, 3).T, strict=True))
    check_hydrogens(named, reading)
    return atoms
