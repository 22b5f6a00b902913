"""The time and memory of `stdask md` in `wang-teter`: for many atoms, and for many steps.

    python workflows/benchmarks/long_dynamics.py [atoms] [steps]

`atoms` takes 100 steps of 32,000 atoms, and `steps` compares 1,000 and 10,000 steps of two atoms.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray
from ase import Atoms
from ase.build import bulk
from common import STDASK, WANG_TETER, measure, warm_up, write_input

PICOSECONDS, MEV = 2.4188843e-5, 27211.386


def dynamics(folder: Path, atoms: Atoms, steps: int, threads: int) -> None:
    tables = f'{WANG_TETER}\n[md]\nsteps = {steps}\nensemble = "nve"\ntemperature = "1200 K"'
    path = write_input(folder, atoms, more=tables)
    cost = measure([*STDASK, "md", path, "--overwrite", "--threads", threads])
    result = xarray.open_zarr(path.with_suffix(".zarr"))
    energies = result.step_conserved_energy.values * MEV / len(atoms)
    drift = np.polyfit(result.step_time.values * PICOSECONDS, energies, 1)[0]
    error = (result.force_error or np.nan) * 51.42207
    print(
        f"{len(atoms):,} atoms, {steps:,} steps: {cost.seconds:.0f} s, {cost.memory / 1e6:.0f} MB; "
        f"{np.median(result.step_seconds):.3f} s and {result.step_iterations.values.mean():.2f} "
        f"iterations a step; the energy spans {np.ptp(energies):.2f} meV/atom, and drifts by "
        f"{drift:+.2f} a ps; the last forces err by {error:.4f} eV/Å",
        flush=True,
    )


def main() -> None:
    parts = sys.argv[1:] or ["atoms", "steps"]
    with tempfile.TemporaryDirectory() as name:
        warm_up(folder := Path(name), WANG_TETER)
        if "atoms" in parts:
            dynamics(folder, bulk("Al", a=4.05, cubic=True).repeat(20), 100, threads=2)
        for steps in (1000, 10000) if "steps" in parts else ():
            dynamics(folder, bulk("Al", a=4.05).repeat((2, 1, 1)), steps, threads=1)


if __name__ == "__main__":
    main()
