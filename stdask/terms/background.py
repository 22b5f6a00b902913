"""The density of jellium on the grid, from its exact Fourier components.

Sampling its sharp edge instead would make charge and energy jump as the edge passes a point.
"""

from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import GridSpectrum, periodic_spectrum
from stdask.system.grid import Grid
from stdask.system.jellium import Jellium


def background_density(
    jellia: Sequence[Jellium], grid: Grid, layout: Layout, blur: float = 0.0
) -> Field:
    """The jellia's positive charge density, with edges softened by a Gaussian `blur` bohr wide."""
    spectrum = periodic_spectrum(grid, layout)
    components = Field.generate(spectrum.layout, _components, spectrum, tuple(jellia), blur)
    return spectrum.convolve(Field.generate(layout, _point_at_origin, grid), components)


def _point_at_origin(region: Region, grid: Grid) -> Array:
    block = np.zeros([part.stop - part.start for part in region])
    if not any(part.start for part in region):
        block.flat[0] = 1 / grid.point_volume
    return block


def _components(
    region: Region, spectrum: GridSpectrum, jellia: Sequence[Jellium], blur: float
) -> Array:
    grid, frequencies = spectrum.grid, spectrum.frequencies(region)
    vectors = grid.wave_vectors(frequencies)
    result = np.zeros([len(axis) for axis in frequencies], complex)
    for body in jellia:
        phase = sum(q * x for q, x in zip(vectors, body.center - grid.origin, strict=True))
        result += body.charge(grid.cell) * body.form_factor(grid, frequencies) * np.exp(-1j * phase)
    for axis in np.ix_(*frequencies):
        result *= np.abs(axis) < 0.5 - 1e-12  # a wave at the grid's limit cannot be shifted
    return result * np.exp(-grid.wave_numbers_squared(frequencies) * blur**2 / 2)
