"""The parameters of the soft spheres, as the model's authors give them for water in BigDFT."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from ase.data import atomic_numbers
from ase.units import Bohr, Hartree, J, m

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.pseudopotentials.ions import Ions
from stdask.structures.chemistry import Chemistry
from stdask.system.structure import Structure
from stdask.terms.solvent.radii import chosen_radii, neutral_radii

SOFTNESS = 0.625
"""The width Δ of a sphere's edge, in bohr."""
EDGE = 3 * SOFTNESS
"""At this distance beyond a sphere, in bohr, all is solvent."""
_DYN_PER_CM = 1e-3 * J / m**2 * Bohr**2 / Hartree


@dataclass(frozen=True, eq=False)
class Solvent:
    """A continuum solvent: its permittivity, its surface tension and the atoms' radii in it."""

    permittivity: float
    tension: float = 0.0
    """The energy per area of the cavity, fitted to hold dispersion and repulsion too."""
    name: str = ""
    given_radii: Mapping[str, float] = field(default_factory=dict)
    """The radii that the input gives, by element, in bohr."""
    atom_radii: Array | None = None
    """A radius for each atom. If None, each has its element's given or neutral radius."""

    @classmethod
    def of(cls, choice: str | float, radii: Mapping[str, float]) -> "Solvent":
        return replace(WATER if isinstance(choice, str) else cls(choice), given_radii=radii)

    def __str__(self) -> str:
        radii = [f"{symbol} {size:.10g} bohr" for symbol, size in sorted(self.given_radii.items())]
        return ", ".join([self.name or f"permittivity {self.permittivity:.10g}", *radii])

    def around(self, structure: Structure, ions: Ions, charge: float) -> "Solvent":
        """This solvent with radii that suit the structure's metals and ions, fixed from here on."""
        given, chosen = self._element_radii(ions), chosen_radii(Chemistry.of(structure, charge))
        return replace(self, atom_radii=np.where(ions.among(self.given_radii), given, chosen))

    def radii(self, ions: Ions) -> Array:
        """The radius of each atom's sphere, in bohr."""
        return self._element_radii(ions) if self.atom_radii is None else self.atom_radii

    def special_radii(self, ions: Ions) -> Array | None:
        """The `radii`, or None if the elements alone give the same, as in a neutral molecule."""
        radii = self.radii(ions)
        return None if np.array_equal(radii, self._element_radii(ions)) else radii

    def room(self, ions: Ions) -> Array:
        """The bohr that each atom must keep from an open face, beyond which all is solvent."""
        return self.radii(ions) + EDGE

    def described_radii(self, ions: Ions) -> str:
        """A line of the printed set-up that lists each element's radii."""
        radii, texts = Bohr * self.radii(ions), []
        for kind, species in enumerate(ions.species):
            sizes, counts = np.unique(radii[ions.kinds == kind].round(2), return_counts=True)
            parts = [f"{n} x {size:.2f}" for size, n in zip(sizes, counts, strict=True)]
            sizes_text = " and ".join(parts) if len(parts) > 1 else f"{sizes[0]:.2f}"
            texts.append(f"{species.symbol} {sizes_text}")
        return f"radii in angstrom: {', '.join(texts)}"

    def _element_radii(self, ions: Ions) -> Array:
        radii = []
        for symbol in (species.symbol for species in ions.species):
            radii.append(self.given_radii.get(symbol) or neutral_radii(atomic_numbers[symbol]))
            if np.isnan(radii[-1]):
                raise InputError(
                    f"interaction.solvent_radii: must give {symbol}, which the model lacks"
                )
        return np.array(radii)[ions.kinds]


WATER = Solvent(78.36, 11.5 * _DYN_PER_CM, "water")
