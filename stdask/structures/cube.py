"""The values and the box of a Gaussian cube file."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.limits import MAX_STRUCTURE_BYTES
from stdask.input.text import read_text


def read_cube(path: Path) -> tuple[Array, Array, Array]:
    """The values, the cell and its origin, in bohr. The atoms are passed over."""
    text = read_text(path, MAX_STRUCTURE_BYTES)
    try:
        _, comment, *header, rest = text.split("\n", 6)
        first, *axes = (_numbers(line) for line in header)
        atoms, counts = int(first[0]), [int(axis[0]) for axis in axes]
        origin, steps = first[1:4], np.array([axis[1:] for axis in axes])
        if origin.shape != (3,) or steps.shape != (3, 3) or not all(counts):
            raise ValueError
        # A negative number of atoms announces a line that lists the data sets.
        *skipped, body = rest.split("\n", abs(atoms) + (atoms < 0))
        sets = _numbers(skipped[-1])[0] if atoms < 0 else first[4] if len(first) > 4 else 1
    except (ValueError, IndexError, OverflowError):
        raise InputError(f"{path}: does not start with the header of a cube file") from None
    if sets != 1:
        raise InputError(f"{path}: holds {sets:g} data sets, not one")
    if re.findall(r"LOOP: *([XYZ])", comment.upper()) not in ([], ["X", "Y", "Z"]):
        raise InputError(f"{path}: its loops must run over X, Y and Z in that order")
    if min(counts) < 0 < counts[0]:
        raise InputError(f"{path}: the signs of its point counts give both bohr and angstrom")
    shape = tuple(map(abs, counts))
    try:
        values = _numbers(body)
    except ValueError:
        raise InputError(f"{path}: one of its values is not a number") from None
    if values.size != math.prod(shape):
        raise InputError(f"{path}: announces {math.prod(shape)} values, but holds {values.size}")
    unit = 1 / Bohr if counts[0] < 0 else 1.0
    return values.reshape(shape), steps * np.array(shape)[:, None] * unit, origin * unit


def _numbers(text: str) -> Array:
    with warnings.catch_warnings():
        # Older NumPy only warns of a word that is no number, and returns what came before it.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text.replace("D", "E").replace("d", "e"), sep=" ")
        except DeprecationWarning as warning:
            raise ValueError from warning
