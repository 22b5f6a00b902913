"""The isotopes and velocities in a structure file.

Only dynamics needs velocities, so those that cannot be read become NaN, which only it refuses.
"""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols
from ase.units import fs

from stdask.arrays import Array
from stdask.structures.elements import DEUTERIUM, element_of_mass, letters_of

PER_FS, PER_PS = 1 / fs, 1e-3 / fs
"""A speed of one ångström per femtosecond, and per picosecond, in ASE's unit."""
# An isotope's mass is within this share of its element's, or for hydrogen at most tritium's.
_ISOTOPE_SHARE, _TRITIUM = 0.26, 3.02


def set_deuterium(atoms: Atoms, labels: Sequence[str]) -> None:
    """Give deuterium's mass to the hydrogen atoms that have a label such as D or D2."""
    heavy = [label for label in set(labels) if letters_of(label).upper() == "D"]
    if heavy and not atoms.has("masses"):
        is_heavy = np.isin(labels, heavy) & (atoms.numbers == 1)
        atoms.set_masses(np.where(is_heavy, DEUTERIUM, atoms.get_masses()))


def set_isotopes(atoms: Atoms, masses: Sequence[str]) -> None:
    """Take the masses that may be an isotope's. Static runs have placeholders and leftovers."""
    pairs = list(zip(atoms.numbers.tolist(), masses, strict=True))
    isotopes = {(number, word): _isotope(number, word) for number, word in set(pairs)}
    if any(isotopes.values()):
        listed = np.array([isotopes[pair] for pair in pairs])
        atoms.set_masses(np.where(listed > 0, listed, atoms.get_masses()))


def _isotope(number: int, word: str) -> float:
    """The mass that a word gives an atom of this element, or 0 if it can be no isotope's."""
    try:
        mass = float(word)
    except ValueError:
        return 0.0
    if number == 1:
        return mass if 1 < mass < _TRITIUM else 0.0
    is_near = abs(mass / atomic_masses[number] - 1) < _ISOTOPE_SHARE
    return mass if is_near and element_of_mass(mass) in ("", chemical_symbols[number]) else 0.0


def velocities_in(rows: Sequence[Sequence[str]], count: int) -> Array:
    """Three numbers from each of `count` rows of words, or NaN for all if they are not that."""
    try:
        return np.array(rows, float).reshape(count, 3)
    except ValueError:
        return np.full((count, 3), np.nan)
