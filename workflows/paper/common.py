"""What the scripts for the paper's figures share: arguments, radial densities and saving."""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stdask.arrays import Array

STYLES = {
    "exact": {"color": "black", "linewidth": 2.5, "alpha": 0.35},
    "tf": {"color": "tab:red", "linestyle": ":"},
    "st3p": {"color": "tab:orange", "linestyle": "-."},
    "st5": {"color": "tab:green", "linestyle": "--"},
    "st7-finite": {"color": "tab:purple", "linewidth": 1},
    "st7": {"color": "tab:blue", "linewidth": 1},
}


def parse_arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("results/paper"),
        metavar="DIR",
        help="where the data and the picture go (default: %(default)s)",
    )
    parser.add_argument("--small", action="store_true", help="a quick, coarse version")
    arguments = parser.parse_args()
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.output}: {error.strerror}")
    return arguments


def radii(length: float, points: int) -> Array:
    """Each point's distance from the centre of a cubic grid."""
    x = (np.arange(points) - points // 2) * length / points
    return np.sqrt(sum(axis**2 for axis in np.ix_(x, x, x)))


def along_radius(density: xr.DataArray, length: float) -> xr.DataArray:
    """A spherical density at every distance that a grid point has, in whichever direction."""
    r = radii(length, len(density)).round(9)
    distances, first = np.unique(r, return_index=True)
    return xr.DataArray(density.values.flat[first], {"r": distances}, "r").sel(r=slice(length / 2))


def draw_densities(axes: Axes, data: xr.Dataset) -> None:
    for name, style in STYLES.items():
        if name in data:
            axes.plot(data.r, data[name], label=name, **style)


def save(name: str, data: xr.Dataset, figure: Figure, output: Path) -> None:
    """Write NAME.zarr and NAME.png, in place of those of an earlier run."""
    store, picture = output / f"{name}.zarr", output / f"{name}.png"
    # Format 3 specifies neither NumPy's strings nor consolidated metadata, and warns of both.
    data.to_zarr(store, mode="w", zarr_format=2)
    figure.savefig(picture, dpi=110)
    print(f"Wrote {store} and {picture}")
