"""What the scripts for the paper's figures share: their arguments, and how they save."""

import argparse
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure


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


def save(name: str, data: xr.Dataset, figure: Figure, output: Path) -> None:
    """Write NAME.zarr and NAME.png, in place of those of an earlier run."""
    store, picture = output / f"{name}.zarr", output / f"{name}.png"
    # Format 3 specifies neither NumPy's strings nor consolidated metadata, and warns of both.
    data.to_zarr(store, mode="w", zarr_format=2)
    figure.savefig(picture, dpi=110)
    print(f"Wrote {store} and {picture}")
