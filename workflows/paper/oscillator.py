"""The densities of figures 1 and 2: V = r²/2 in three dimensions, filled to μ = 5."""

import math

import numpy as np
import xarray as xr
from common import along_radius, radii
from scipy.special import eval_hermite

import stdask
from stdask.arrays import Array

MU, SMEARING, LENGTH = 5.0, 0.1, 16.0
METHODS = ("tf", "st3p", "st5", "st7")


def exact(r: Array) -> Array:
    """The exact density of the four lowest shells, which hold 40 particles, along an axis."""

    def squared(n: int, x: Array | float) -> Array:
        return eval_hermite(n, x) ** 2 * np.exp(-np.square(x)) / (2**n * math.factorial(n))

    states = (state for state in np.ndindex(4, 4, 4) if sum(state) + 1.5 < MU)
    return 2 * sum(squared(i, r) * squared(j, 0) * squared(k, 0) for i, j, k in states) / np.pi**1.5


def compute(small: bool) -> xr.Dataset:
    potential = radii(LENGTH, 40 if small else 96) ** 2 / 2
    options = {"mu": MU, "boundary": "open", "halo": math.inf, "accuracy": 1e-3 if small else 1e-4}
    data = xr.Dataset(attrs={"mu": MU, "smearing": SMEARING})
    for name in METHODS:
        # Thomas and Fermi need no smearing, and it would blur the edge that the figure is about.
        smearing = 0 if name == "tf" else SMEARING
        density = stdask.density(potential, [LENGTH] * 3, method=name, smearing=smearing, **options)
        data[name] = along_radius(density, LENGTH).assign_attrs(particles=density.particles)
    data["exact"] = "r", exact(data.r.values)
    return data
