"""Figure 4: one step of the second-order and of the fourth-order leapfrog, in phase space.

The paper's figure is a sketch. This one is computed, for V = x²/2 + x⁴/4 and unit mass, and has
beside it the error of each leapfrog against the length of its step.
"""

from itertools import islice

import numpy as np
import xarray as xr
from common import parse_arguments, save
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ellipj

from stdask.arrays import Array
from stdask.solvers.trotter.leapfrog import SCHEMES, leapfrog, stages

START, LONG_STEP, DURATION = -0.8, 1.0, 10.0
STYLES = {
    "st3": {"color": "tab:green", "linestyle": "--", "label": "st3, second order"},
    "st3p": {"color": "tab:orange", "linestyle": ":", "label": "st3p, second order"},
    "st7": {"color": "tab:blue", "linestyle": "-", "label": "st7, fourth order"},
}


def force(x: Array) -> Array:
    return -x - x**3


def exact(time: Array | float) -> Array:
    """Position and momentum along the last axis, for the orbit that turns at x = 1 at time 0."""
    sn, cn, dn, _ = ellipj(np.sqrt(2) * time, 1 / 4)
    return np.stack([cn, -np.sqrt(2) * sn * dn], axis=-1)


def corners(method: str) -> xr.DataArray:
    """The state before one long step, and after each of its kicks and drifts."""
    scheme, (x, p) = SCHEMES[method], exact(START)
    states = [(x, p), *islice(stages(scheme, force, x, p, LONG_STEP), len(scheme))]
    return xr.DataArray(states, {"stage": range(len(states))}, ("stage", "coordinate"))


def final_error(method: str, steps: int) -> float:
    path = leapfrog(force, *exact(START), step=DURATION / steps, steps=steps, method=method)
    return float(np.linalg.norm(path.final - exact(START + DURATION)))


def compute(small: bool) -> xr.Dataset:
    times = np.linspace(0, LONG_STEP, 101)
    counts = 20 * 2 ** np.arange(4 if small else 8)
    errors = [[final_error(method, count) for count in counts] for method in SCHEMES]
    return xr.Dataset(
        {
            "corners": xr.concat([corners(method) for method in SCHEMES], "scheme", join="outer"),
            "exact": (("time", "coordinate"), exact(START + times)),
            "error": (("scheme", "step"), errors),
        },
        {
            "scheme": list(SCHEMES),
            "coordinate": ["position", "momentum"],
            "time": times,
            "step": DURATION / counts,
        },
        {"potential": "x^2/2 + x^4/4", "duration": DURATION},
    )


def draw_paths(axes: Axes, data: xr.Dataset) -> None:
    orbit = data.exact.values
    axes.plot(*orbit.T, color="0.6", linewidth=1, label="exact")
    for method in ("st3", "st7"):
        path = data.corners.sel(scheme=method).dropna("stage").values
        axes.plot(*path.T, marker="o", markevery=[-1], **STYLES[method])
        axes.annotate("f", path[-1], (-12, -4), textcoords="offset points")
    axes.plot(*orbit[0], "ko")
    axes.annotate("i", orbit[0], (-12, -4), textcoords="offset points")
    axes.plot(*orbit[-1], "x", color="tab:red", markersize=10, label="exact final point")
    axes.set(xlabel="position", ylabel="momentum", title=f"One step of τ = {LONG_STEP:g}")
    axes.margins(0.08)
    axes.legend(frameon=False, loc="lower left")


def draw_errors(axes: Axes, data: xr.Dataset) -> None:
    for method, style in STYLES.items():
        axes.loglog(data.step, data.error.sel(scheme=method), marker=".", **style)
    axes.set(xlabel="step τ", ylabel="distance in phase space", title=f"Error at t = {DURATION:g}")
    axes.legend(frameon=False)


def main() -> None:
    arguments = parse_arguments(__doc__)
    data = compute(arguments.small)
    figure = Figure(figsize=(8.5, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_paths(left, data)
    draw_errors(right, data)
    save("figure4", data, figure, arguments.output)


if __name__ == "__main__":
    main()
