"""Relax a void among 11,000 atoms of aluminium without orbitals, and ask how wrong the result is.

python void.py [--cells 14] [--output results/void]
"""

import argparse
import subprocess
import sys
from pathlib import Path

from ase.build import bulk

# In ångström: the lattice constant at which `lkt` has no stress, and the void's radius.
LATTICE, RADIUS = 4.096, 6.6
INPUT = """\
[system]
structure = "void.xyz"

[method]
name = "lkt"
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=14, help="cubic ones along each edge")
    parser.add_argument("--output", type=Path, default=Path("results/void"), metavar="DIR")
    arguments = parser.parse_args()
    atoms = bulk("Al", a=LATTICE, cubic=True).repeat(arguments.cells)
    offsets = atoms.positions - arguments.cells // 2 * LATTICE
    arguments.output.mkdir(parents=True, exist_ok=True)
    atoms[(offsets**2).sum(axis=1) > RADIUS**2].write(arguments.output / "void.xyz")
    (arguments.output / "void.toml").write_text(INPUT)
    for command in ("relax void.toml --resume", "plot void.zarr --angstrom", "check void.zarr"):
        subprocess.run(
            [sys.executable, "-m", "stdask", *command.split()], cwd=arguments.output, check=True
        )


if __name__ == "__main__":
    main()
