"""A uniform electric field F along open axes: E = −F · (Σ Z_a R_a − ∫ r n)."""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Components, Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.terms import Derivatives
from stdask.terms.external import External


@dataclass(frozen=True, eq=False, kw_only=True)
class ElectricField(External):
    """Its potential is zero at the Cartesian origin. No strain of a periodic axis changes E."""

    field: Array
    ions: Ions

    @classmethod
    def on(cls, field: Array, ions: Ions, grid: Grid, layout: Layout) -> "ElectricField":
        potential = Field.generate(layout, _potential, grid, field)
        return cls(potential, grid.point_volume, "electric_field", field=field, ions=ions)

    def __call__(self, density: Components) -> tuple[Lazy, Components]:
        of_electrons, potential = super().__call__(density)
        of_ions = -float(self.ions.valences @ self.ions.positions @ self.field)
        return total([of_electrons, Lazy.holding(of_ions)]), potential

    def derivatives(self, density: Components) -> Derivatives:
        forces = np.arange(len(self.ions)), np.outer(self.ions.valences, self.field)
        return Derivatives((self.potential,), [Lazy.holding(forces)])


def _potential(region: Region, grid: Grid, field: Array) -> Array:
    block = np.zeros([part.stop - part.start for part in region])
    for strength, coordinate in zip(field, grid.positions(region), strict=True):
        block += strength * coordinate
    return block
