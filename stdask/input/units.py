"""Numbers with units, as people type them, converted to Hartree atomic units."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from itertools import product

from stdask.errors import InputError

_QUANTITY = re.compile(
    r"(?P<number>[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?|nan))\s*(?P<unit>.*)",
    re.ASCII | re.DOTALL,
)
_ATOMIC_UNITS = ("", "au", "a.u.")


@dataclass(frozen=True)
class Dimension:
    """A physical dimension, in the words that messages use for it and for its units."""

    noun: str
    common_units: str


NUMBER = Dimension("a plain number", "no unit")
LENGTH = Dimension("a length", "bohr, angstrom, nm or pm")
ENERGY = Dimension("an energy", "hartree, mHa, Ry, eV, meV or K")
FORCE = Dimension("a force", "eV/angstrom, hartree/bohr or Ry/bohr")
ELECTRIC_FIELD = Dimension("an electric field", "V/angstrom, V/nm or V/m")
STRESS = Dimension("a stress", "GPa, kbar, bar, atm or eV/angstrom^3")
TIME = Dimension("a time", "fs or ps")


def parse_quantity(text: str, dimension: Dimension) -> float:
    """The value in atomic units of a text such as "0.25 angstrom" or "1d-3 eV"."""
    # NFKC makes one letter of the three ways to write Å, and a space of a no-break space.
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").strip().lower()
    if "," in plain:
        raise InputError(f"{text!r} has a comma; write one number, with a decimal point")
    match = _QUANTITY.fullmatch(plain)
    # NFKC would also make 102 of 10².
    if not match or any(c.isdigit() and not c.isdecimal() for c in text):
        raise InputError(f"must be {dimension.noun}, not {text!r}")
    number, unit = float(match["number"].replace("d", "e")), re.sub(r"\s*/\s*", "/", match["unit"])
    if unit in _ATOMIC_UNITS:
        return number
    if unit not in _units():
        raise InputError(f"unknown unit in {text!r}; use {dimension.common_units}")
    unit_dimension, size = _units()[unit]
    if unit_dimension != dimension:
        fault = f"must be {dimension.noun}, but {text!r} is {unit_dimension.noun}"
        raise InputError(f"{fault}; use {dimension.common_units}")
    return number * size


@cache
def _units() -> dict[str, tuple[Dimension, float]]:
    from ase.units import AUT, Bohr, GPa, Hartree, fs, kB

    sizes = {
        "bohr bohrs a0": (LENGTH, 1.0),
        "angstrom angstroms ångström ångstrom angström angstroem ang å a": (LENGTH, 1 / Bohr),
        "nm nanometer nanometre": (LENGTH, 10 / Bohr),
        "pm picometer picometre": (LENGTH, 0.01 / Bohr),
        "hartree hartrees ha eh": (ENERGY, 1.0),
        "mha millihartree": (ENERGY, 1e-3),
        "ry ryd rydberg": (ENERGY, 0.5),
        "mry": (ENERGY, 0.5e-3),
        "ev": (ENERGY, 1 / Hartree),
        "mev": (ENERGY, 1e-3 / Hartree),
        "k kelvin": (ENERGY, kB / Hartree),
        "gpa": (STRESS, GPa * Bohr**3 / Hartree),
        "kbar": (STRESS, 0.1 * GPa * Bohr**3 / Hartree),
        "mpa": (STRESS, 1e-3 * GPa * Bohr**3 / Hartree),
        "kpa": (STRESS, 1e-6 * GPa * Bohr**3 / Hartree),
        "pa pascal": (STRESS, 1e-9 * GPa * Bohr**3 / Hartree),
        "bar bars": (STRESS, 1e-4 * GPa * Bohr**3 / Hartree),
        "atm": (STRESS, 1.01325e-4 * GPa * Bohr**3 / Hartree),
        "fs femtosecond femtoseconds": (TIME, fs / AUT),
        "ps picosecond picoseconds": (TIME, 1e3 * fs / AUT),
    }
    units = {name: unit for names, unit in sizes.items() for name in names.split()}
    energies, lengths = (
        [(name, size) for name, (dimension, size) in units.items() if dimension == wanted]
        for wanted in (ENERGY, LENGTH)
    )
    for below, length in [*lengths, ("cm", 1e8 / Bohr), ("m", 1e10 / Bohr)]:
        units[f"v/{below}"] = ELECTRIC_FIELD, 1 / Hartree / length
    for (above, energy), (below, length) in product(energies, [*lengths, ("au", 1.0)]):
        units[f"{above}/{below}"] = FORCE, energy / length
        for cubed in ("^3", "**3"):
            units[f"{above}/{below}{cubed}"] = STRESS, energy / length**3
    return units
