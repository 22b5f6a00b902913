"""A uniform electric field F along open axes: E = −F · (Σ Z_a R_a − ∫ r n)."""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.terms import Derivatives
from stdask.terms.external import External
from stdask.terms.parts import Density, Potential


@dataclass(frozen=True, eq=False, kw_only=True)
class ElectricField(External):
    """The energy of electrons and ions in a uniform field. It has no stress on periodic axes."""

    field: Array
    valences: Array
    offset: float
    """The rest of the energy: that of the ions, and that from the potential's choice of zero."""

    @classmethod
    def on(
        cls, field: Array, ions: Ions, electrons: float, grid: Grid, layout: Layout
    ) -> "ElectricField":
        """The term for a field vector. Its potential is put to zero in the middle of the box."""
        middle = float(field @ (grid.origin + grid.cell.sum(axis=0) / 2))
        potential = Field.generate(layout, _potential, grid, field, middle)
        offset = electrons * middle - float(ions.valences @ ions.positions @ field)
        name, volume = "electric_field", grid.point_volume
        return cls(potential, volume, name, field=field, valences=ions.valences, offset=offset)

    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        of_electrons, potential = super().__call__(density)
        return total([of_electrons, Lazy.holding(self.offset)]), potential

    def derivatives(self, density: Density) -> Derivatives:
        forces = np.arange(len(self.valences)), np.outer(self.valences, self.field)
        return Derivatives(Potential.of(self.potential), [Lazy.holding(forces)])


def _potential(region: Region, grid: Grid, field: Array, middle: float) -> Array:
    block = np.full([part.stop - part.start for part in region], -middle)
    for strength, coordinate in zip(field, grid.positions(region), strict=True):
        block += strength * coordinate
    return block
