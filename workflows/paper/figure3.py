"""Figure 3: the Hooke atom, two electrons in a trap of ω = 1/2.

The main panel fills the exact effective potential. The inset is self-consistent, with the Hartree
term alone. The exact density is that of Ψ ∝ (1 + r₁₂/2) exp(−(r₁² + r₂²)/4).
"""

import math

import numpy as np
import xarray as xr
from common import along_radius, draw_densities, parse_arguments, radii, save
from matplotlib.figure import Figure
from scipy.special import erf

import stdask
from stdask.arrays import Array

METHODS, LENGTH, ORBITAL_ENERGY = ("tf", "st3p", "st5"), 16.0, 1.25


def exact(r: Array) -> Array:
    r = np.maximum(np.abs(r), 1e-9)
    gaussian = np.exp(-(r**2) / 2)
    bracket = math.sqrt(math.pi / 2) * (7 / 4 + r**2 / 4 + (r + 1 / r) * erf(r / math.sqrt(2)))
    return 2 * gaussian * (bracket + gaussian) / (math.pi**1.5 * (8 + 5 * math.sqrt(math.pi)))


def effective_potential(r: Array) -> Array:
    """The potential whose ground state is √n: ε + u″/2u, with u = r √n."""
    r, step = np.maximum(r, 1e-2), 1e-3
    before, here, after = (x * np.sqrt(exact(x)) for x in (r - step, r, r + step))
    return ORBITAL_ENERGY + (before - 2 * here + after) / (2 * step**2 * here)


def compute(small: bool) -> xr.Dataset:
    points = 32 if small else 80
    potential = effective_potential(radii(LENGTH, points))
    hooke_atom = {
        "system": {"cell": [LENGTH] * 3, "harmonic": {"frequency": 0.5}, "particles": 2},
        "interaction": {"pair": "coulomb", "xc": "none"},
        "grid": {"shape": [points] * 3},
    }
    data = xr.Dataset()
    for name in METHODS:
        fixed = stdask.density(potential, [LENGTH] * 3, particles=2, method=name, boundary="open")
        relaxed = stdask.run(hooke_atom | {"method": {"name": name}}).density
        data[name] = xr.concat([along_radius(n, LENGTH) for n in (fixed, relaxed)], "potential")
    data["exact"] = "r", exact(data.r.values)
    return data.assign_coords(potential=["exact", "hartree"])


def main() -> None:
    arguments = parse_arguments(__doc__)
    data = compute(arguments.small)
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    inset = axes.inset_axes((0.56, 0.48, 0.41, 0.44), xlim=(0, 4))
    draw_densities(axes, data.sel(potential="exact"))
    draw_densities(inset, data.sel(potential="hartree"))
    axes.set(xlim=(0, 4), xlabel="r / bohr", ylabel="n(r) / bohr⁻³")
    inset.set_title("self-consistent, Hartree term only", fontsize=9)
    axes.legend(frameon=False, loc="lower left")
    save("figure3", data, figure, arguments.output)


if __name__ == "__main__":
    main()
