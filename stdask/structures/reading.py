"""What the readers of all formats share."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError, StdaskWarning
from stdask.input.limits import check_atom_count
from stdask.input.settings import SystemSettings

Frames = Iterable[Callable[[], Atoms]]
"""For each frame, the function that parses it."""

_ANGSTROMS = {
    **dict.fromkeys(("angstrom", "ase"), 1.0),
    **dict.fromkeys(("bohr", "atomic_unit", "atomic unit", "a.u", "au"), Bohr),
    **dict.fromkeys(("nanometer", "nm"), 10.0),
    **dict.fromkeys(("picometer", "pm"), 0.01),
}


@dataclass
class Reading:
    """A file that is being read: what the input says of it, and what had to be decided."""

    path: Path
    system: SystemSettings
    notes: list[str] = field(default_factory=list)
    labels: set[str] = field(default_factory=set)
    """The types and labels that the file was found to have."""

    @property
    def elements(self) -> Mapping[str, str]:
        """The elements that the input gives to types or labels."""
        return self.system.elements or {}

    def given_element(self, label: str) -> str:
        """The element that `system.elements` assigns to a label, or "" if it assigns none.

        An exact match is preferred to one that ignores letter case.
        """
        alike = (element for key, element in self.elements.items() if key.lower() == label.lower())
        return self.elements.get(label) or next(alike, "")

    def note_guesses(self, guesses: Mapping[str, str], source: str) -> None:
        """Note the element that `source` gave to each label, unless the label or input names it."""
        by_element: dict[str, list[str]] = {}
        for label, symbol in guesses.items():
            if symbol not in ("", label) and not self.given_element(label):
                by_element.setdefault(symbol, []).append(label)
        parts = [
            f"{' '.join(labels[:4])}{' …' * (len(labels) > 4)} as {symbol}"
            for symbol, labels in by_element.items()
        ]
        if parts:
            self.notes.append(f"by {source}, took {', '.join(parts)}")

    def doubt(self, cause: str, remedy: str = "correct the file") -> None:
        """Refuse atoms that may not be those that were meant, unless the input vouches for them."""
        if not self.system.as_listed:
            raise InputError(
                f"{cause}; {remedy}. If it is right as it is read, set system.as_listed = true"
            )
        self.notes.append(cause)

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", StdaskWarning, stacklevel=2)

    def unit(self, name: str, what: str = "positions") -> float:
        """The size in ångström of a unit of length that the file names."""
        size = _ANGSTROMS.get(name.lower().rstrip("s."))
        if size is None:
            raise InputError(f"gives its {what} in {name!r}; convert them to angstrom or bohr")
        if size != 1:
            self.notes.append(f"{what} in {name}, as the file says")
        return size


def triples(rows: Sequence[Sequence[str]], what: str, first: int = 0) -> Array:
    """Three numbers from each row of words, starting at the column `first`."""
    values = np.empty((len(rows), 3))
    for index, row in enumerate(rows):
        try:
            x, y, z = map(float, row[first : first + 3])
        except ValueError:
            raise InputError(
                f"{what} {index + 1} should have three coordinates, not {quoted(row)}"
            ) from None
        values[index] = x, y, z
    return values


def from_angles(lengths: Array, polar: Array, azimuth: Array) -> Array:
    """Vectors from their spherical coordinates, with the angles in degrees."""
    polar, azimuth = np.radians(polar), np.radians(azimuth)
    flat = np.sin(polar)
    return (lengths * np.array([flat * np.cos(azimuth), flat * np.sin(azimuth), np.cos(polar)])).T


def count_in(line: str, what: str) -> int:
    """The number of atoms with which a line starts."""
    match = re.match(r"\s*(\d{1,30})(?!\S)", line)
    if not match:
        raise InputError(f"{what} should be the number of atoms, not {quoted(line.split())}")
    check_atom_count(int(match[1]), what)
    return int(match[1])


def check_count(announced: int, found: int, where: str) -> None:
    if announced != found:
        remedy = "it is cut short, or " if found < announced else ""
        raise InputError(
            f"{where} announces {announced} atoms, but {found} are listed: "
            f"{remedy}the count needs correcting"
        )


def quoted(words: Sequence[str]) -> str:
    return repr(" ".join(words)[:80])
