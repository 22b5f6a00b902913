"""H₂ with nothing but defaults, whose deep wells take hundreds of time nodes: one core.

The same run with a tighter `accuracy`, and with no short cuts, shows the true error.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray
from ase import Atoms
from common import STDASK, measure, warm_up


def solve(folder: Path, name: str, more: str = "") -> xarray.Dataset:
    path = folder / f"{name}.toml"
    path.write_text(f'[system]\nstructure = "h2.xyz"\n{more}')
    cost = measure([*STDASK, "run", path], 1)
    result = xarray.load_dataset(path.with_suffix(".zarr"), engine="zarr", consolidated=False)
    print(
        f"{name:<8}{cost.seconds:7.1f} s{cost.memory / 1e6:6.0f} MB"
        f"{result.iterations:4d} iterations{result.time_nodes:6.0f} nodes"
        f"{float(result.energy):13.7f} Ha   estimated error {result.quadrature_error:.1e}"
    )
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="add the slow, tighter run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder)
        Atoms("H2", [(0, 0, 0), (0, 0, 0.74)]).write(folder / "h2.xyz", format="xyz")
        default = solve(folder, "default").density.values
        if arguments.check:
            tight = solve(folder, "tight", "[method]\naccuracy = 2e-5\n").density.values
            print(f"distance {np.abs(default - tight).sum() / tight.sum():.1e}")


if __name__ == "__main__":
    main()
