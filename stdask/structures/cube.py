"""The values, the box and the atoms of a Gaussian cube file."""

import math
import re
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError, located
from stdask.input.limits import MAX_STRUCTURE_BYTES
from stdask.input.text import read_text
from stdask.structures.elements import numbers_of, of_atomic_number
from stdask.structures.reading import Frames, Reading, check_count, triples

_ATOM = re.compile(r"\s*\d+(\s+\S+){4}\s*")


class _CubeHeader(NamedTuple):
    """All that comes before the values. Lengths are in bohr, but for those in `atoms`."""

    comment: str
    origin: Array
    steps: Array
    shape: tuple[int, ...]
    unit: float
    atoms: list[str]
    sets: float
    body: str


def _header(text: str) -> _CubeHeader:
    try:
        _, comment, *header, rest = text.split("\n", 6)
        first, *axes = (_numbers(line) for line in header)
        atoms, counts = int(first[0]), [int(axis[0]) for axis in axes]
        origin, steps = first[1:4], np.array([axis[1:] for axis in axes])
        if origin.shape != (3,) or steps.shape != (3, 3) or not all(counts):
            raise ValueError
        # A negative number of atoms announces a line that lists the data sets.
        *rows, body = (rest + "\n").split("\n", abs(atoms) + (atoms < 0))
        sets = _numbers(rows.pop())[0] if atoms < 0 else first[4] if len(first) > 4 else 1
    except (ValueError, IndexError, OverflowError):
        raise InputError("does not start with the header of a cube file") from None
    check_count(abs(atoms), len(rows), "line 3")
    if min(counts) < 0 < counts[0]:
        raise InputError("the signs of its point counts give both bohr and angstrom")
    unit = 1 / Bohr if counts[0] < 0 else 1.0
    shape = tuple(map(abs, counts))
    return _CubeHeader(comment, origin * unit, steps * unit, shape, unit, rows, sets, body)


def read_cube(path: Path) -> tuple[Array, Array, Array]:
    """The values, the cell and its origin, in bohr. The atoms are passed over."""
    text = read_text(path, MAX_STRUCTURE_BYTES)
    with located(path):
        header = _header(text)
        values = _values(header)
    return values, header.steps * np.array(header.shape)[:, None], header.origin


def _values(header: _CubeHeader) -> Array:
    if header.sets != 1:
        raise InputError(f"holds {header.sets:g} data sets, not one")
    if re.findall(r"LOOP: *([XYZ])", header.comment.upper()) not in ([], ["X", "Y", "Z"]):
        raise InputError("its loops must run over X, Y and Z in that order")
    try:
        values = _numbers(header.body)
    except ValueError:
        raise InputError("one of its values is not a number") from None
    if values.size != math.prod(header.shape):
        raise InputError(f"announces {math.prod(header.shape)} values, but holds {values.size}")
    return values.reshape(header.shape)


def frames(text: str, reading: Reading) -> Frames:
    return [partial(_atoms, _header(text), reading)]


def _atoms(header: _CubeHeader, reading: Reading) -> Atoms:
    rows = [row.split() for row in header.atoms]
    following = header.body[:1000].split("\n")[:1]
    listed = sum(bool(_ATOM.fullmatch(row)) for row in header.atoms)
    listed += sum(bool(_ATOM.fullmatch(row)) and "." in row for row in following)
    check_count(len(rows), listed, "line 3")
    positions = triples(rows, "atom", first=2) * header.unit * Bohr
    labels = [row[0] for row in rows]
    numbers = numbers_of(labels, positions, reading, list(map(of_atomic_number, labels)))
    # CASTEP repeats the first plane of points at the end.
    counts = np.array(header.shape) - ("castep2cube" in header.comment)
    atoms = Atoms(numbers, positions, cell=header.steps * counts[:, None] * Bohr)
    atoms.pbc = atoms.cell.array.any(axis=1)
    if header.unit != 1:
        reading.notes.append("lengths in angstrom, as its negative counts say")
    spans = np.ptp(atoms.get_scaled_positions(wrap=False), axis=0) if rows else np.zeros(3)
    if (spans > 1.001)[atoms.pbc].any() and reading.system.boundary != "periodic":
        cause = "its atoms reach further than its grid, which is read as the periodic cell"
        if reading.system.boundary == "open" and not reading.system.as_listed:
            atoms.pbc = False
        else:
            reading.doubt(cause, 'set system.boundary to "open" or "periodic"')
    return atoms


def _numbers(text: str) -> Array:
    with warnings.catch_warnings():
        # Older NumPy only warns of a word that is no number, and returns what came before it.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text.replace("D", "E").replace("d", "e"), sep=" ")
        except DeprecationWarning as warning:
            raise ValueError from warning
