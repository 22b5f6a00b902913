"""The smooth part of Coulomb's interaction in a slab or a wire, with no image along an open axis.

erf(αr)/r = (2/√π) ∫ exp(−t²r²) dt, over 0 < t < α, and each Gaussian is a product over the axes:
Genovese et al., J. Chem. Phys. 127, 054704 (2007). Along the periodic ones it is transformed in
closed form. Along an open one it is sampled on the doubled box.

The mean over the periodic axes diverges by a constant, which no neutral system feels. It is chosen
so that the whole interaction has the mean −2π|z|/A in a slab, and −2 ln ρ/L in a wire.
"""

import math
from itertools import pairwise

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.spectral import GridSpectrum
from stdask.system.grid import Grid

_NODES_PER_PANEL = 12


def long_range_transform(region: Region, spectrum: GridSpectrum) -> Array:
    """v(q) of erf(r/√2w)/r, for the grid's `resolved_width` w."""
    grid, (t, weights) = spectrum.grid, _quadrature(spectrum.grid)
    values = _sum_of_gaussians(region, spectrum, t, weights)
    if not any(part.start for part in region):
        alpha, is_slab = _alpha(grid), sum(grid.pbc) == 2
        at_zero = (
            -2 * math.sqrt(math.pi) / alpha if is_slab else math.log(alpha**2) + np.euler_gamma
        )
        across = np.prod(grid.spacing * spectrum.box, where=np.logical_not(grid.pbc))
        values[0, 0, 0] += (at_zero - weights.sum()) * across
    return values


def long_range_slope(region: Region, spectrum: GridSpectrum) -> Array:
    """dv/dq² of `long_range_transform`, along the periodic axes; 0 where q has no such part."""
    t, weights = _quadrature(spectrum.grid)
    slopes = _sum_of_gaussians(region, spectrum, t, -weights / (4 * t**2))
    return slopes * (_periodic_q_squared(region, spectrum) > 0)


def _alpha(grid: Grid) -> float:
    return 1 / (math.sqrt(2) * grid.resolved_width)


def _quadrature(grid: Grid) -> tuple[Array, Array]:
    """Nodes t, and weights that hold the Gaussian's integral over the periodic axes."""
    alpha, least = _alpha(grid), 0.5 / np.linalg.norm(grid.cell, axis=1).max()
    edges = [0, *np.geomspace(least, alpha, math.ceil(math.log(alpha / least)) + 1)]
    x, w = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    t = np.concatenate([low + (high - low) * (x + 1) / 2 for low, high in pairwise(edges)])
    weights = np.outer(np.diff(edges), w).ravel() / math.sqrt(math.pi)
    return t, weights * (math.sqrt(math.pi) / t) ** sum(grid.pbc)


def _periodic_q_squared(region: Region, spectrum: GridSpectrum) -> Array:
    """q² of the periodic components of q alone, with length one along each open axis."""
    axes = zip(spectrum.frequencies(region), spectrum.grid.pbc, strict=True)
    return spectrum.grid.wave_numbers_squared([f if wraps else np.zeros(1) for f, wraps in axes])


def _sum_of_gaussians(region: Region, spectrum: GridSpectrum, t: Array, weights: Array) -> Array:
    grid, q_squared = spectrum.grid, _periodic_q_squared(region, spectrum)
    along = weights * np.exp(-q_squared.reshape(-1, 1) / (4 * t**2))
    across, order = np.ones((len(t), 1)), np.argsort(np.logical_not(grid.pbc), kind="stable")
    for axis in order[sum(grid.pbc) :]:
        length, step = spectrum.box[axis], grid.spacing[axis]
        samples = np.exp(-(np.outer(t, step * length * np.fft.fftfreq(length)) ** 2))
        waves = step * np.fft.fft(samples).real[:, region[axis]]
        across = (across[:, :, None] * waves[:, None, :]).reshape(len(t), -1)
    values = (along @ across).reshape([region[axis].stop - region[axis].start for axis in order])
    return np.ascontiguousarray(values.transpose(np.argsort(order)))
