"""The units in which phonons are printed and drawn."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ase import units


class FrequencyUnit(NamedTuple):
    """A unit of frequency, how many of it make a hartree, and the decimals that are printed."""

    name: str
    per_hartree: float
    decimals: int

    def spelt(self, frequency: float) -> str:
        text = f"{abs(frequency) * self.per_hartree:.{self.decimals}f}"
        return f"{text}i" if frequency < 0 else text


THZ = FrequencyUnit("THz", units.Hartree * units._e / units._hplanck / 1e12, 2)
WAVE_NUMBER = FrequencyUnit("cm^-1", units.Hartree / units.invcm, 1)


def per_cell(facts: Mapping[str, Any]) -> str:
    """The words that say which cell an energy belongs to. A molecule needs none."""
    if "path" not in facts:
        return ""
    return " per primitive cell" if facts["primitive"] else " per cell"
