"""Molecules, whose deep wells take hundreds of time nodes: one core, whole process.

H₂ has nothing but defaults. The others have all their electrons, round Gaussian nuclei.
"""

import argparse
import tempfile
from pathlib import Path

import zarr
from ase import Atoms
from ase.build import molecule
from common import STDASK, measure, warm_up

MOLECULES = {
    "H2": (Atoms("H2", [(0, 0, 0), (0, 0, 0.74)]), ""),
    "H2O": (molecule("H2O"), "gaussian_nuclei = { O = 0.3, H = 0.3 }"),
    "C6H6": (molecule("C6H6"), "gaussian_nuclei = { C = 0.4, H = 0.4 }"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=MOLECULES, nargs="+", default=list(MOLECULES))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        warm_up(Path(folder))
        for name in arguments.only:
            (atoms, more), path = MOLECULES[name], Path(folder, f"{name}.toml")
            atoms.write(path.with_suffix(".xyz"), format="xyz")
            path.write_text(f'[system]\nstructure = "{name}.xyz"\n{more}\n')
            cost = measure([*STDASK, "run", path], 1)
            facts = zarr.open_group(path.with_suffix(".zarr"), mode="r").attrs
            print(
                f"{name:<6}{cost.seconds:7.1f} s{cost.memory / 1e6:6.0f} MB"
                f"{facts['iterations']:4d} iterations{facts['time_nodes']:6.0f} nodes"
                f"{facts['energy']:14.7f} Ha"
            )


if __name__ == "__main__":
    main()
