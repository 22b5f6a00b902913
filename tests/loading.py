"""Structures loaded as an input would, and compared whatever their frame and order."""

import numpy as np
from ase import Atoms
from ase.units import Bohr

from stdask.input.input_file import load_settings
from stdask.structures.load import load_structure


def load(structure, **keys):
    return load_structure(load_settings({"system": {"structure": structure, **keys}}).system)


def load_text(folder, name, text, **keys):
    (folder / name).write_text(text, encoding="utf-8")
    return load(folder / name, **keys)


def as_atoms(structure):
    cell = structure.cell * Bohr
    return Atoms(structure.numbers, structure.positions * Bohr, cell=cell, pbc=structure.pbc)


def assert_same_atoms(structure, expected, tolerance=1e-4):
    """The same cell, and the same atoms in the same places up to cell vectors, in any order."""
    found = as_atoms(structure)
    assert found.get_chemical_formula() == expected.get_chemical_formula()
    assert np.abs(found.cell - expected.cell).max() < tolerance
    offsets = found.get_scaled_positions()[:, None] - expected.get_scaled_positions()
    distances = np.linalg.norm((offsets - offsets.round()) @ found.cell.array, axis=2)
    assert distances.min(axis=0).max() < tolerance
    assert found.numbers[distances.argmin(axis=0)].tolist() == expected.numbers.tolist()
