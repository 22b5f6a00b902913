"""CASTEP's .recpot: v(q) in eV Å³ at evenly spaced q, with the form factor in place of v(0).

START COMMENT ... END COMMENT
two version numbers
the largest q, in 1/Å
the table
1000
"""

import re
from pathlib import Path

import numpy as np
from ase.data import atomic_names, atomic_numbers, chemical_symbols

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.pseudopotentials import radial
from stdask.pseudopotentials.formats.checks import check_valence, unsupported
from stdask.pseudopotentials.formats.fortran import numbers
from stdask.pseudopotentials.species import Species
from stdask.system.tables import cubic_lookup

# CODATA 2018, in Å and eV.
_BOHR = 0.529177210903
_HARTREE = 27.211386245988

_END_OF_COMMENT = re.compile(r"^[ \t]*END[ \t]+COMMENT.*", re.IGNORECASE | re.MULTILINE)
_END_OF_TABLE = re.compile(r"^[ \t]*1000[ \t]*$", re.MULTILINE)
_ANGULAR_MOMENTUM = re.compile(r"^[ \t]*[0-3][ \t]*\n(?=\s*\S)", re.MULTILINE)
_CLOSED_CORES = (0, 2, 10, 18, 28, 30, 36, 46, 48, 54, 60, 68, 78, 80, 86, 92, 100, 110)
_OTHER_SPELLINGS = {"aluminum": "Al", "cesium": "Cs", "sulphur": "S"}


def recognises(text: str) -> bool:
    return _END_OF_COMMENT.search(text) is not None


def parse(text: str, symbol: str, path: Path) -> Species:
    comment, body = _END_OF_COMMENT.split(text, maxsplit=1)
    q, v = _table(body)
    charge = _coulomb_charge(q, v)
    valence = float(round(charge))
    if not abs(charge - valence) < 1e-3 * valence:
        raise InputError(
            f"its Coulomb tail has a charge of {charge:.5g}, not a positive whole number: "
            "values are missing, or the units are not eV and Å"
        )
    check_valence(valence, symbol)
    _check_element(symbol, valence, comment, path)
    # Some files misstate their largest q by a step or two; the Coulomb tail gives the true scale.
    q *= np.sqrt(valence / charge)
    radii, potential, form_factor = _real_space(q, v, valence)
    table = radial.shortest_table(radii, potential, valence, form_factor, str(path))
    return Species(symbol, valence, *table, str(path))


def _table(body: str) -> tuple[Array, Array]:
    version, _, body = body.lstrip().partition("\n")
    table, *rest = _END_OF_TABLE.split(body, maxsplit=1)
    if not rest:
        raise InputError("is cut short: the closing line, 1000, is missing")
    if _ANGULAR_MOMENTUM.search(table):
        raise unsupported("a .recpot file with nonlocal projectors")
    if rest[0].strip():
        raise InputError(
            "has data after the closing line, 1000: projectors or a core correction, which are "
            "not read from a .recpot file. Use the UPF or ABINIT form of this pseudopotential"
        )
    if len(numbers(version, "the version line")) != 2:
        raise InputError("the line after END COMMENT must hold two version numbers")
    values = numbers(table, "the table")
    if len(values) < 100:
        raise InputError(f"is cut short: the table has only {len(values)} values")
    q = np.linspace(0, values[0] * _BOHR, len(values) - 1)
    if not (1e-4 <= q[1] <= 0.1 and q[-1] >= 4):
        raise InputError(
            f"the table has steps of {q[1]:.3g}/bohr up to {q[-1]:.3g}/bohr; "
            "it needs steps of 0.0001 to 0.1 up to at least 4"
        )
    return q, values[1:] / (_HARTREE * _BOHR**3)


def _coulomb_charge(q: Array, v: Array) -> float:
    """The Z of −4πZ/q² at small q."""
    small = slice(1, max(9, int(0.1 / q[1])))
    fit = np.polyfit(q[small] ** 2, q[small] ** 2 * v[small], 5)
    return float(-fit[-1] / (4 * np.pi))


def _real_space(q: Array, v: Array, valence: float) -> tuple[Array, Array, Array]:
    """Radii and v(r) from a table of v(q), and the form factor that a shorter table must keep."""
    pole = np.append(0, 4 * np.pi / q[1:] ** 2)
    # Some tables drop to zero with a jump, which no potential of finite range can follow.
    clear_of_jump = max(q[np.flatnonzero(v)[-1]] - 1.5, 2.5)
    checked = radial.VALENCE_WAVE_NUMBERS
    checked = checked[checked <= clear_of_jump]
    form_factor = cubic_lookup(v + valence * pole, checked / q[1])
    # Far beyond the last sizeable value there is only noise, which a grid would alias.
    stop = min(max(2 * q[np.abs(v) > 0.01].max(initial=0), 20), q[-1])
    fade = min(stop / 4, max(stop - checked[-1], 1))
    faded = v * radial.smooth_step((q - stop) / fade + 1)
    return *radial.to_real_space(q, faded, valence), form_factor


def _check_element(symbol: str, valence: float, comment: str, path: Path) -> None:
    """Refuse a file for another element, by its valence and by the names in and of the file."""
    if not _fits(symbol, valence):
        raise InputError(
            f"has a valence of {valence:g}, which leaves {symbol} no closed core: "
            "it is for another element"
        )
    names = dict(zip(map(str.lower, atomic_names), chemical_symbols, strict=True))
    names |= _OTHER_SPELLINGS
    words = set(re.findall("[a-z]+", comment.lower())) - {"lead"}  # more often the verb
    in_comment = {names[word] for word in words if word in names}
    first_word = re.split("[^a-z0-9]", path.name.lower())[0]
    in_name = {names.get(first_word, first_word.capitalize())}
    for place, named in (("comment", in_comment), ("file name", in_name)):
        if symbol in named:
            return
        if rivals := sorted(element for element in named if _fits(element, valence)):
            raise InputError(
                f"is a pseudopotential for {rivals[0]} by its {place}, but is given for "
                f"{symbol}. If the {place} is wrong, correct it"
            )


def _fits(symbol: str, valence: float) -> bool:
    """Whether this valence leaves the element a closed core."""
    number = atomic_numbers.get(symbol, 0)
    # Lanthanides and actinides may keep an open f shell in the core.
    open_core = 57 <= number <= 71 or 89 <= number <= 103
    return open_core or number - valence in _CLOSED_CORES
