"""The direct term of a pair interaction, eq. (45): for Coulomb's, a Poisson solve."""

from dataclasses import dataclass, field
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field, Own, integral
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.spectral import GridSpectrum, spectrum_of
from stdask.system.grid import Grid
from stdask.system.pairs import Coulomb, Dipolar, Pair
from stdask.terms import Derivatives, Term, isotropic_stress
from stdask.terms.kernel_stress import kernel_stress, slope_of
from stdask.terms.partly_open import long_range_slope, long_range_transform
from stdask.terms.parts import Density, Potential


@dataclass(frozen=True, eq=False)
class Hartree(Term):
    """E = ½ ∬ n(r) v(r − r′) n(r′), and V = v ∗ n."""

    pair: Pair
    spectrum: GridSpectrum
    multiplier: Field
    """The interaction's Fourier transform v(q), in the spectrum's layout."""
    name: str = "hartree"
    _solved: WeakKeyDictionary[Field, tuple[Field, Field]] = field(
        default_factory=WeakKeyDictionary
    )

    @classmethod
    def on(cls, grid: Grid, layout: Layout, pair: Pair) -> "Hartree":
        if isinstance(pair, Dipolar):
            plain = cls.on(grid, layout, Coulomb())
            multiplier = plain.multiplier.map(_dipolar, Own.REGION, plain.spectrum, pair)
            return cls(pair, plain.spectrum, multiplier)
        spectrum = spectrum_of(grid, layout)
        multiplier = spectrum.multiplier(_analytic, grid, pair)
        if not any(grid.pbc):
            # The smooth part is sampled in real space, where it can be kept free of images.
            smooth = spectrum.transform_even(partial(pair.long_range, width=grid.resolved_width))
            multiplier = multiplier.map(np.add, smooth)
        elif not all(grid.pbc):
            assert pair == Coulomb()
            smooth = Field.generate(spectrum.layout, long_range_transform, spectrum)
            multiplier = multiplier.map(np.add, smooth)
        return cls(pair, spectrum, multiplier)

    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        potential = Potential.of(self.spectrum.convolve(density.total, self.multiplier))
        return density.energy_in(potential, self.spectrum.grid.point_volume / 2), potential

    def derivatives(self, density: Density) -> Derivatives:
        grid, (potential, waves) = self.spectrum.grid, self.potential_and_waves(density.total)
        energy = integral([potential], [density.total], grid.point_volume / 2)
        stress = [isotropic_stress(energy, -1, grid), self.kernel_stress(waves, waves, 0.5)]
        return Derivatives(Potential.of(potential), stress=stress)

    def potential_and_waves(self, charge: Field) -> tuple[Field, Field]:
        """The potential v ∗ charge and the charge's Fourier transform, shared among all callers."""
        if charge not in self._solved:
            potential = self.spectrum.convolve(charge, self.multiplier)
            self._solved[charge] = potential, self.spectrum.transform(charge)
        return self._solved[charge]

    def kernel_stress(self, first: Field, second: Field, factor: float) -> Lazy:
        """The stress of factor · ∬ a v b from the strain of v, given the transforms of a and b."""
        return kernel_stress(first, second, self.spectrum, partial(_slope, pair=self.pair), factor)


def _analytic(q_squared: Array, grid: Grid, pair: Pair) -> Array:
    if all(grid.pbc):
        return pair.transform(q_squared)
    return pair.short_range_transform(q_squared, grid.resolved_width)


def _dipolar(coulomb: Array, region: Region, spectrum: GridSpectrum, pair: Dipolar) -> Array:
    """The dipolar v(q). A crystal's sum depends on its shape: a sphere's has v(0) = 0."""
    result = pair.of_coulomb(coulomb, spectrum.grid.wave_vectors(spectrum.frequencies(region))[2])
    if all(spectrum.grid.pbc) and not any(part.start for part in region):
        result[0, 0, 0] = 0
    return result


def _slope(region: Region, spectrum: GridSpectrum, pair: Pair) -> Array:
    kernel = partial(_analytic, grid=spectrum.grid, pair=pair)
    slope = slope_of(kernel, spectrum.wave_numbers_squared(region))
    return slope if all(spectrum.grid.pbc) else slope + long_range_slope(region, spectrum)
