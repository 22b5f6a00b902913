"""Structures and set-ups loaded as from an input, and a comparison of structures."""

import numpy as np
from ase import Atoms
from ase.units import Bohr

from stdask.input.input_file import load_settings
from stdask.setup.resolve import resolve
from stdask.structures.load import load_structure


def default_tables(atoms, system=(), **method):
    """A Kohn–Sham input in which all but the given keys have their defaults."""
    method = {"name": "kohn-sham", **method}
    return {"system": {"structure": atoms, **dict(system)}, "method": method}


def resolved(atoms, system=(), **method):
    return resolve(load_settings(default_tables(atoms, system, **method)))


def load(structure, **keys):
    return load_structure(load_settings({"system": {"structure": structure, **keys}}).system)


def load_text(folder, name, text, **keys):
    (folder / name).write_text(text, encoding="utf-8")
    return load(folder / name, **keys)


def as_atoms(structure):
    cell = structure.cell * Bohr
    return Atoms(structure.numbers, structure.positions * Bohr, cell=cell, pbc=structure.pbc)


def assert_same_atoms(structure, expected, tolerance=1e-4):
    """Assert the same cell, and the same atoms in any order, up to shifts by cell vectors."""
    actual = as_atoms(structure)
    assert actual.get_chemical_formula() == expected.get_chemical_formula()
    assert np.abs(actual.cell - expected.cell).max() < tolerance
    offsets = actual.get_scaled_positions()[:, None] - expected.get_scaled_positions()
    distances = np.linalg.norm((offsets - offsets.round()) @ actual.cell.array, axis=2)
    assert distances.min(axis=0).max() < tolerance
    assert actual.numbers[distances.argmin(axis=0)].tolist() == expected.numbers.tolist()
