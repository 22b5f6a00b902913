"""The direct term of a pair interaction, eq. (45): for Coulomb's, a Poisson solve."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Components, Field, integral
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.spectral import Spectrum
from stdask.system.grid import Grid
from stdask.system.pairs import Pair
from stdask.terms import Term


@dataclass(frozen=True, eq=False)
class Hartree(Term):
    """E = ½ ∬ n(r) v(r − r′) n(r′), and V = v ∗ n."""

    pair: Pair
    spectrum: Spectrum
    multiplier: Field
    """v(q), in the spectrum's layout."""
    name: str = "hartree"

    @classmethod
    def on(cls, grid: Grid, layout: Layout, pair: Pair) -> "Hartree":
        spectrum = Spectrum(grid, layout)
        multiplier = Field.generate(spectrum.layout, _analytic_part, spectrum, pair)
        if not grid.periodic:
            # The smooth part is sampled in real space, where it can be kept free of images.
            smooth = spectrum.transform_even(partial(pair.long_range, width=grid.resolved_width))
            multiplier = multiplier.map(np.add, smooth)
        return cls(pair, spectrum, multiplier)

    def __call__(self, density: Components) -> tuple[Lazy, Components]:
        potential = (self.spectrum.convolve(density[0], self.multiplier),)
        return integral(potential, density[:1], self.spectrum.grid.point_volume / 2), potential

    @property
    def constants(self) -> list[Field]:
        return [self.multiplier]


def _analytic_part(region: Region, spectrum: Spectrum, pair: Pair) -> Array:
    q_squared = spectrum.wave_numbers_squared(region)
    if spectrum.grid.periodic:
        return pair.transform(q_squared)
    return pair.short_range_transform(q_squared, spectrum.grid.resolved_width)
