"""From the types, labels and masses in a file to elements."""

import re
from collections.abc import Sequence
from functools import cache

import numpy as np
from ase.data import atomic_masses, atomic_names, atomic_numbers, chemical_symbols, covalent_radii

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures.reading import Reading
from stdask.structures.residues import FORCE_FIELD_AMINO_ACIDS, WATERS, tabulated

ELEMENTS = frozenset(chemical_symbols[1:])
OMITTED = -1
"""The stand-in for the atomic number of a site that the input leaves out."""
DEUTERIUM = 2.01410178
"""The mass of deuterium, in daltons."""

# Only these letters stand for their element at the start of any label, as in OW. Wat is no W.
_INITIALS = frozenset("HBCNOFPSKI")
# Labels such as SiT, Fea and Feup start with their element. Words such as Site and ATOM do not.
_SYMBOL_FIRST = re.compile("[A-Z][a-z]([A-Z]|(up|dn|dw|down)$)|[^HO][a-z]{2}$|.$")
_WORD = re.compile("[A-Za-z][a-z]{3,}|Ion|Bq|ATOM|SITE")
_NAMES = {
    **{name.upper(): symbol for name, symbol in zip(atomic_names, chemical_symbols, strict=True)},
    **{"ALUMINUM": "Al", "SULPHUR": "S", "CESIUM": "Cs", "D": "H"},
}
_BY_NUMBER = {str(number): symbol for number, symbol in enumerate(chemical_symbols)}
_CHARMM_IONS = {
    **{"LIT": "Li", "SOD": "Na", "POT": "K", "RUB": "Rb", "CES": "Cs"},
    **{"CAL": "Ca", "BAR": "Ba", "CAD": "Cd", "CLA": "Cl"},
}
_FORCE_FIELD_RESIDUES = re.compile(f"{WATERS.pattern}|{FORCE_FIELD_AMINO_ACIDS.pattern}|ACE|NME")
_LAST_NATURAL = 94
# No bond is shorter than this share of its covalent radii, and none between light atoms is longer
# than so many ångström.
_TIGHTEST_BOND, _LIGHT_BOND = 0.7, 1.65


def numbers_of(
    labels: Sequence[str], positions: Array, reading: Reading, stated: Sequence[str] | None = None
) -> Array:
    """Atomic numbers: from the input, else as `stated` elsewhere in the file, else by label."""
    kinds: dict[tuple[str, str], int] = {}
    pairs = zip(labels, stated or [""] * len(labels), strict=True)
    kind_of_atom = np.array([kinds.setdefault(pair, len(kinds)) for pair in pairs], dtype=int)
    reading.labels.update(label for label, _ in kinds)
    known = [reading.given_element(label) or element for label, element in kinds]
    options = [
        [element] if element else candidates(label)
        for (label, _), element in zip(kinds, known, strict=True)
    ]
    if unknown := {label for (label, _), names in zip(kinds, options, strict=True) if not names}:
        raise _no_element(sorted(unknown))
    numbers = np.array([atomic_numbers.get(names[0], OMITTED) for names in options], dtype=int)
    if doubtful := {kind for kind, names in enumerate(options) if len(names) > 1}:
        distances, neighbours = _nearest(positions, numbers[kind_of_atom])
        members = np.split(kind_of_atom.argsort(), np.bincount(kind_of_atom).cumsum())
    guesses = {}
    for kind, (label, _) in enumerate(kinds):
        if kind in doubtful:
            atoms = members[kind]
            symbol = _by_bonds(label, options[kind], distances[atoms], neighbours[atoms])
            numbers[kind] = atomic_numbers[symbol]
        if not known[kind] and (kind in doubtful or label.capitalize() not in ELEMENTS):
            guesses[label] = chemical_symbols[numbers[kind]]
    reading.note_guesses(guesses, "label")
    return numbers[kind_of_atom]


def letters_of(label: str) -> str:
    return re.split("[^A-Za-z]", label.lstrip("0123456789"))[0]


def as_symbol(text: str) -> str:
    """The element in a field that is meant for one, such as SI4+ or Na_pv; else nothing."""
    symbol = letters_of(text).capitalize()
    return symbol if symbol in ELEMENTS else {"D": "H"}.get(symbol, "")


def of_atomic_number(number: object) -> str:
    return _BY_NUMBER.get(str(number).lstrip("0"), "")


def candidates(label: str) -> list[str]:
    """The elements that a label may stand for, the one-letter one first."""
    letters = letters_of(label)
    short, long = letters[:1].upper(), letters[:2].capitalize()
    if letters and letters.upper() in _NAMES:
        return [_NAMES[letters.upper()]]
    if letters in ELEMENTS or (long in ELEMENTS and _SYMBOL_FIRST.match(letters)):
        return [long]
    if _WORD.fullmatch(letters):
        return [short] if short in "OH" else []
    options = [short] if short in _INITIALS else []
    # By OG, NH or SG, nobody means the element that was made in an accelerator.
    return [*options, long] if 0 < atomic_numbers.get(long, 0) <= _LAST_NATURAL else options


@cache
def element_in_residue(name: str, residue: str) -> str:
    """The element of an atom of a biomolecule or an ion, where its residue settles it."""
    letters = letters_of(name).upper()
    if letters == letters_of(residue).upper() and (
        ion := _CHARMM_IONS.get(letters) or as_symbol(letters)
    ):
        return ion
    if residue == "ION" and letters in _CHARMM_IONS:
        return _CHARMM_IONS[letters]
    listed = tabulated(residue)
    if not (listed.is_standard() or listed.is_water() or _FORCE_FIELD_RESIDUES.fullmatch(residue)):
        return ""
    match = re.match("(?!CL|CU|NA|NI|SE|SI)[HCNOSP](?![a-z])", letters_of(name))
    return match[0] if match else ""


def element_of_mass(mass: float) -> str:
    """The one element that has this mass to the digits given. A mass of 1 is a placeholder."""
    digits = len(f"{mass:.4f}".rstrip("0").partition(".")[2])
    if abs(mass - DEUTERIUM) < 0.005:
        return "H"
    masses = atomic_masses[1 : _LAST_NATURAL + 1]
    # Tables differ a little, but CH2 at 14.027 must not pass for nitrogen.
    fits = np.flatnonzero(np.abs(masses - mass) <= max(0.5 * 10.0**-digits, 0.002 + 5e-4 * mass))
    return chemical_symbols[fits[0] + 1] if len(fits) == 1 and mass != 1 else ""


def _nearest(positions: Array, numbers: Array) -> tuple[Array, Array]:
    """The distance to each atom's nearest neighbour, and that one's atomic number."""
    from scipy.spatial import KDTree

    points = np.nan_to_num(positions, posinf=0, neginf=0)
    distances, indices = KDTree(points).query(points, k=[2], distance_upper_bound=_LIGHT_BOND)
    return distances[:, 0], np.append(numbers, 0)[indices[:, 0]]


def _by_bonds(label: str, options: list[str], distances: Array, neighbours: Array) -> str:
    """Which of two elements a label means: CA is carbon if its bonds are too short for calcium."""
    short, long = options
    if long in ("He", "Ne"):
        bonded = np.isfinite(distances) & ((neighbours > 1) | (long == "Ne") & (distances > 0.98))
    else:
        radii = covalent_radii[atomic_numbers[long]] + covalent_radii[neighbours]
        bonded = distances < _TIGHTEST_BOND * radii
    if bonded.mean() > 0.9:
        return short
    if bonded.any() or len(letters_of(label)) > 2:
        raise InputError(f"the label {label!r} may be {short} or {long}; {remedy([label])}")
    return long


def _no_element(labels: list[str]) -> InputError:
    listed = ", ".join(labels[:8])[:200]
    if all(label.isdecimal() for label in labels):
        return InputError(f"has atom types ({listed}) but no elements for them; {remedy(labels)}")
    if labels[0].upper().rstrip("0123456789") in ("X", "XX", "BQ", "M", "MW", "EP", "EPW", "LP"):
        return InputError(
            f"{labels[0]} is a dummy atom, not an element; leave it out with "
            f'system.elements = {{ {labels[0]} = "none" }}, or name its element there'
        )
    return InputError(f"cannot tell the element of {listed}; {remedy(labels)}")


def remedy(labels: Sequence[str]) -> str:
    keys = (key if re.fullmatch(r"[\w-]+", key) else f'"{key}"' for key in labels[:3])
    entries = ", ".join(f'{key[:40]} = "..."' for key in keys)
    return f"say which with system.elements = {{ {entries} }}"
