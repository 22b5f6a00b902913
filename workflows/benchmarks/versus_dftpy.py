"""2,048 rattled aluminium atoms on 128³ points, by stdask and by DFTpy: one core, whole process.

Both minimise Wang–Teter with the same pseudopotential, to 1e-6 hartree per atom, and give forces.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from ase.units import Bohr, Hartree
from common import STDASK, WANG_TETER, measure, rattled_aluminium, warm_up, write_input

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
    parser.add_argument("--optimisers", nargs="+", default=["TN", "CG-HS", "LBFGS"], help="DFTpy's")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, points = Path(name), 16 * arguments.cells
        potential = (arguments.potential or built_in_as_recpot(folder / "al.recpot")).absolute()
        choice = f"pseudopotentials = {{ Al = '{potential}' }}"
        warm_up(folder, WANG_TETER)
        atoms = rattled_aluminium(arguments.cells)
        tables = f"{choice}\n{WANG_TETER}\n[scf]\nenergy_tolerance = 1e-6"
        path = write_input(folder, atoms, points, tables)
        script = Path(__file__).with_name("dftpy_wang_teter.py")
        peer = [sys.executable, script, path.with_suffix(".xyz"), potential, points]
        commands = {"stdask": [*STDASK, "run", path, "--overwrite"]}
        commands |= {name: [*peer, name, folder / name] for name in arguments.optimisers}
        rounds = [
            [measure(command, 1) for command in commands.values()] for _ in range(arguments.rounds)
        ]
        own, *others = (
            min(costs, key=lambda cost: cost.seconds) for costs in zip(*rounds, strict=True)
        )
        print(f"{'stdask':<14}{own.seconds:7.1f} s{own.memory / 1e6:7.0f} MB")
        result = xr.open_zarr(path.with_suffix(".zarr"))
        for optimiser, cost in zip(arguments.optimisers, others, strict=True):
            found = np.load(folder / f"{optimiser}.npz")
            energy = 1e3 * Hartree * (found["energy"] - result.energy) / len(atoms)
            force = Hartree / Bohr * np.abs(found["forces"] - result.forces.values).max()
            print(
                f"DFTpy, {optimiser:<7}{cost.seconds:7.1f} s{cost.memory / 1e6:7.0f} MB; "
                f"{cost.seconds / own.seconds:.1f} and {cost.memory / own.memory:.1f} times "
                f"stdask's; off by {energy:+.3f} meV/atom and {force:.4f} eV/angstrom"
            )


if __name__ == "__main__":
    main()
