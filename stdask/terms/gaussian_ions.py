"""The ions as Gaussian charges that the grid resolves: the long-ranged half of Ewald's split.

One Poisson solve gives their potential at O(N log N) cost. `Ewald` and `LocalPotential` add what
is left, which is short-ranged, in real space.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from stdask.arrays import Array, Shape
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.tiles import Windows
from stdask.pseudopotentials.atom_model import gaussian
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.terms.atom_sums import AtomSum
from stdask.terms.hartree import Hartree
from stdask.terms.parts import Density

CHARGE_REACH = 6.2
"""The distance, in widths, at which a Gaussian charge has fallen to 1e-8."""


@dataclass(frozen=True, eq=False)
class GaussianIons:
    """The charges Z_a exp(−|r − R_a|²/2w²)/(2πw²)^(3/2), of the grid's `resolved_width` w."""

    ions: Ions
    grid: Grid
    layout: Layout
    poisson: Hartree
    """The Poisson solver, on a grid with `margins` more points per side to hold the charges."""
    margins: Shape

    @classmethod
    def on(cls, ions: Ions, poisson: Hartree) -> "GaussianIons":
        grid, layout = poisson.spectrum.grid, poisson.spectrum.field_layout
        reach = CHARGE_REACH * grid.resolved_width
        margin = 0 if all(grid.pbc) else _missing_margin(ions, grid, reach)
        margins = tuple(0 if periodic else margin for periodic in grid.pbc)
        if margin:
            shape = tuple(n + 2 * more for n, more in zip(grid.shape, margins, strict=True))
            origin = grid.origin - np.array(margins) @ grid.steps
            padded = Grid(grid.steps * np.array(shape)[:, None], shape, grid.pbc, origin)
            poisson = Hartree.on(padded, Layout.regular(shape, layout.largest_chunk), poisson.pair)
        return cls(ions, grid, layout, poisson, margins)

    @property
    def charge(self) -> AtomSum:
        """The sum of the Gaussian charges, on the padded grid of `poisson`."""
        spectrum, width = self.poisson.spectrum, self.grid.resolved_width
        return gaussian_charges(self.ions, spectrum.grid, spectrum.field_layout, width)

    @cached_property
    def charge_field(self) -> Field:
        """`charge` as one field for all terms' derivatives, so that they share its transforms."""
        return self.charge.field()

    def solve(self) -> tuple[Lazy, Field]:
        """The charges' energy, with their self-energy, and their positive potential on `grid`."""
        energy, potential = self.poisson(Density.of(self.charge.field()))
        if not any(self.margins):
            return energy, potential.total
        return energy, potential.total.windows(self._places(), self.layout)

    def padded(self, field: Field) -> Field:
        """A field of `grid`, moved to the padded grid of `poisson`, with zeros in the margin."""
        if not any(self.margins):
            return field
        layout = self.poisson.spectrum.field_layout
        return field.regroup(self.layout).added_into(layout, self._places())

    def unpadded(self, stress: Lazy) -> Lazy:
        """A stress found on the padded grid, rescaled to the volume of the real cell."""
        return Lazy(np.multiply, stress, self.poisson.spectrum.grid.volume / self.grid.volume)

    @property
    def mean_potential(self) -> float:
        """2πw² ΣZ/Ω, or 0 if an axis is open: the mean of v(point charges) − v(Gaussians)."""
        grid, charge = self.grid, float(self.ions.valences.sum())
        return 2 * math.pi * grid.resolved_width**2 * charge / grid.volume if all(grid.pbc) else 0.0

    def _places(self) -> Windows:
        """Where the chunks of `grid` lie on the padded grid."""
        margins = self.margins
        return Windows.of(
            self.layout, lambda axis, p: slice(p.start + margins[axis], p.stop + margins[axis])
        )


def gaussian_charges(ions: Ions, grid: Grid, layout: Layout, width: float) -> AtomSum:
    functions = [partial(_gaussian_charge, species.valence, width) for species in ions.species]
    return AtomSum(ions, grid, layout, functions, [CHARGE_REACH * width] * len(functions))


def _missing_margin(ions: Ions, grid: Grid, reach: float) -> int:
    """How many points the open axes lack on each side to hold the Gaussian charges."""
    coordinates = ions.sites(grid).coordinates
    room = np.minimum(coordinates.min(axis=0) + 1, grid.shape - coordinates.max(axis=0))
    lacking = reach / grid.plane_spacing - room
    return math.ceil(lacking.max(where=np.logical_not(grid.pbc), initial=0))


def _gaussian_charge(valence: float, width: float, distance: Array) -> Array:
    return valence * gaussian(distance, width)
