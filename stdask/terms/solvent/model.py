"""The parameters of the soft spheres, as the model's authors give them for water in BigDFT."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from ase.data import atomic_numbers
from ase.units import Bohr, Hartree, J, m

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.pseudopotentials.ions import Ions

SOFTNESS = 0.625
"""The width Δ of a sphere's edge, in bohr."""
_RADIUS_FACTOR = 1.18
_DYN_PER_CM = 1e-3 * J / m**2 * Bohr**2 / Hartree

# In ångström, from hydrogen to uranium: the UFF of Rappé et al., JACS 114, 10024 (1992).
_DIAMETERS = """
    2.886 2.362
    2.451 2.745 4.083 3.851 3.660 3.500 3.364 3.243
    2.983 3.021 4.499 4.295 4.147 4.035 3.947 3.868
    3.812 3.399 3.295 3.175 3.144 3.023 2.961 2.912 2.872
    2.834 3.495 2.763 4.383 4.280 4.230 4.205 4.189 4.141
    4.114 3.641 3.345 3.124 3.165 3.052 2.998 2.963 2.929
    2.899 3.148 2.848 4.463 4.392 4.420 4.470 4.500 4.404
    4.517 3.703 3.522 3.556 3.606 3.575 3.547 3.520 3.493 3.368 3.451 3.428 3.409 3.391 3.374 3.355
    3.640 3.141 3.170 3.069 2.954 3.120 2.840 2.754 3.293 2.705 4.337 4.297 4.370 4.709 4.750 4.765
    4.900 3.677 3.478 3.396 3.424 3.395
"""
# The model takes this one from Bondi, J. Phys. Chem. 68, 441 (1964).
_NITROGEN_DIAMETER = 3.10


@dataclass(frozen=True)
class Solvent:
    """What surrounds the atoms."""

    permittivity: float
    tension: float = 0.0
    """The energy per area of the cavity, fitted to hold dispersion and repulsion too."""
    name: str = ""
    own_radii: Mapping[str, float] = field(default_factory=dict)
    """By element, those that the input gives."""

    @classmethod
    def of(cls, choice: str | float, radii: Mapping[str, float]) -> "Solvent":
        return replace(WATER if isinstance(choice, str) else cls(choice), own_radii=radii)

    def __str__(self) -> str:
        radii = [f"{symbol} {one:.10g} bohr" for symbol, one in sorted(self.own_radii.items())]
        return ", ".join([self.name or f"permittivity {self.permittivity:.10g}", *radii])

    def radii(self, ions: Ions) -> Array:
        """Those of the spheres, by species."""
        symbols = [species.symbol for species in ions.species]
        return np.array([self.own_radii.get(one) or _model_radius(one) for one in symbols])

    def room(self, ions: Ions) -> Array:
        """How far each atom must be from an open face, beyond which all is solvent."""
        return (self.radii(ions) + 3 * SOFTNESS)[ions.kinds]


WATER = Solvent(78.36, 11.5 * _DYN_PER_CM, "water")


def _model_radius(symbol: str) -> float:
    diameters, number = _DIAMETERS.split(), atomic_numbers[symbol]
    if number > len(diameters):
        raise InputError(f"interaction.solvent_radii: must give {symbol}, which the model lacks")
    diameter = _NITROGEN_DIAMETER if symbol == "N" else float(diameters[number - 1])
    return _RADIUS_FACTOR * diameter / 2 / Bohr
