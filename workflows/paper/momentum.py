"""The momentum density of the oscillator of figures 1 and 2, by each method that has one."""

import numpy as np
import oscillator
import xarray as xr
from common import draw_densities, parse_arguments, save
from matplotlib.figure import Figure

import stdask

METHODS = ("tf", "st3p", "st5", "st7-finite")


def main() -> None:
    arguments = parse_arguments(__doc__)
    momenta = np.linspace(0, 4.5, 4 if arguments.small else 19)
    # The oscillator's orbitals are their own Fourier transforms.
    data = xr.Dataset({"exact": ("r", oscillator.exact(momenta))}, {"r": momenta})
    system = {"cell": [12] * 3, "mu": oscillator.MU, "harmonic": {"frequency": 1}}
    for name in METHODS:
        method = {"name": name, "smearing": 0.8 if arguments.small else oscillator.SMEARING}
        grid = {"shape": [32 if arguments.small else 48] * 3}
        result = stdask.run({"system": system, "grid": grid, "method": method})
        data[name] = "r", stdask.momentum_density(result, np.outer(momenta, [1, 0, 0]))
        errors, exact = (
            curve @ momenta**2 for curve in (abs(data[name] - data.exact).values, data.exact.values)
        )
        print(f"{name}: a distance of {errors / exact:.1%} from the exact one")
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    draw_densities(axes, data)
    axes.set(xlabel="p / osc", ylabel="n(p) / osc")
    axes.legend(frameon=False)
    save("momentum", data.rename(r="p"), figure, arguments.output)


if __name__ == "__main__":
    main()
