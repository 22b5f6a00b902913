"""2,048 rattled aluminium atoms on 128³ points, by stdask and by DFTpy: one core, whole process.

Both read the same pseudopotential. They solve different approximations: st5, and Wang–Teter.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase.units import Bohr, Hartree
from common import STDASK, measure, rattled_aluminium, warm_up, write_input

from stdask.pseudopotentials.builtin import builtin_species


def built_in_as_recpot(path: Path) -> Path:
    q = np.linspace(0, 30, 6001)
    v = builtin_species("Al").form_factor(q)
    v[1:] -= 4 * np.pi * 3 / q[1:] ** 2
    rows = (" ".join(map(str, row)) for row in (v[:-1] * Hartree * Bohr**3).reshape(-1, 3))
    lines = ["START COMMENT", "Al", "END COMMENT", "3 5", str(q[-2] / Bohr), *rows, "1000", ""]
    path.write_text("\n".join(lines))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--potential", type=Path, help="a .recpot file (default: the built-in Al)")
    parser.add_argument("--cells", type=int, default=8, help="along each edge (default: 8)")
    parser.add_argument("--rounds", type=int, default=3, help="of which the best counts")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, points = Path(name), 16 * arguments.cells
        potential = (arguments.potential or built_in_as_recpot(folder / "al.recpot")).absolute()
        choice = f"pseudopotentials = {{ Al = '{potential}' }}"
        warm_up(folder)
        path = write_input(folder, rattled_aluminium(arguments.cells), points, choice)
        script = Path(__file__).with_name("dftpy_wang_teter.py")
        commands = {
            "stdask": [*STDASK, "run", path, "--overwrite"],
            "DFTpy": [sys.executable, script, path.with_suffix(".xyz"), potential, points],
        }
        rounds = [[measure(one, 1) for one in commands.values()] for _ in range(arguments.rounds)]
    best = [min(costs, key=lambda cost: cost.seconds) for costs in zip(*rounds, strict=True)]
    for program, cost in zip(commands, best, strict=True):
        print(f"{program:<8}{cost.seconds:7.1f} s{cost.memory / 1e6:7.0f} MB")
    print(f"stdask is {best[1].seconds / best[0].seconds:.1f} times as fast")


if __name__ == "__main__":
    main()
