"""Dynamics of 10,368 atoms of aluminium at 10 eV in `stv`, with its pictures.

    python hot_aluminium.py [--repeat 3] [--steps 60] [--output results/hot-aluminium]

A crystal of 384 atoms is melted first. Its copies fill the large cell, and part at once, because
each atom draws a new velocity. A second call goes on where the first has stopped.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from ase.build import bulk

INPUT = """\
[system]
structure = "{structure}"
repeat = {repeat}

[method]
name = "stv"

[md]
temperature = "10 eV"
draw_velocities = true
thermostat_time = "5 fs"
steps = {steps}
"""
MELTING_STEPS = 200


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeat", type=int, default=3, help="copies along each edge")
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--output", type=Path, default=Path("results/hot-aluminium"), metavar="DIR")
    arguments = parser.parse_args()
    (folder := arguments.output).mkdir(parents=True, exist_ok=True)
    bulk("Al", a=4.05, cubic=True).write(folder / "crystal.xyz")
    for name, structure, repeat, steps in (
        ("melt", "crystal.xyz", [4, 4, 6], MELTING_STEPS),
        ("hot", "liquid.extxyz", [arguments.repeat] * 3, arguments.steps),
    ):
        text = INPUT.format(structure=structure, repeat=repeat, steps=steps)
        (folder / f"{name}.toml").write_text(text)
    for command in (
        "md melt.toml --resume",
        "export melt.zarr liquid.extxyz --final --overwrite",
        "md hot.toml --resume",
        "plot hot.zarr",
        "plot hot.zarr --kind rdf",
    ):
        subprocess.run([sys.executable, "-m", "stdask", *command.split()], cwd=folder, check=True)


if __name__ == "__main__":
    main()
