"""How well `stdask batch` shares small frames between two cores, and what a frame costs.

The frames are a smooth trajectory of eight silicon atoms, in `dzp` at Γ. Each time is that of the
whole command. The share of the time in which a core was idle comes from the frames' own times.
"""

import argparse
import os
import tempfile
import time
import tomllib
from pathlib import Path

import ase.io
import numpy as np
import xarray as xr
from ase import Atoms
from ase.build import bulk
from common import MPIEXEC, STDASK, measure

import stdask

METHOD = '[method]\nname = "kohn-sham"\nbasis = "dzp"\nkpoints = [1, 1, 1]\n'
TEAMS = {
    "one core": ((), ["--threads", 1], 1),
    "two cores": ((), [], 2),
    "two workers": ((), ["--workers", 2, "--threads", 1], 2),
    "two MPI workers": ((MPIEXEC, "-n", 4), ["--mpi", "--threads", 1], 2),
}


def trajectory(count: int) -> list[Atoms]:
    """Atoms that swing by about 0.1 Å, each coordinate with a period of 40 to 80 frames."""
    crystal, random = bulk("Si", cubic=True), np.random.default_rng(0)
    rates = 2 * np.pi / random.uniform(40, 80, (8, 3))
    phases = random.uniform(0, 2 * np.pi, (8, 3))
    frames = [crystal.copy() for _ in range(count)]
    for number, atoms in enumerate(frames):
        atoms.positions += 0.1 * np.cos(rates * number + phases)
    return frames


def calculator_seconds(frames: list[Atoms]) -> float:
    """The median seconds of a frame in `stdask.Calculator`, on one core."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    calculator, seconds = stdask.Calculator(**tomllib.loads(METHOD)), []
    for atoms in frames:
        start = time.perf_counter()
        calculator.get_forces(atoms)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=200)
    parser.add_argument("--teams", nargs="+", choices=TEAMS, default=["two workers"])
    options = parser.parse_args()
    frames, compared = trajectory(options.frames), min(options.frames, 30)
    with tempfile.TemporaryDirectory() as scratch:
        source, output = Path(scratch, "batch.toml"), Path(scratch, "batch.zarr")
        ase.io.write(Path(scratch, "frames.xyz"), frames)
        source.write_text(f'[system]\nstructure = "frames.xyz"\nframes = ":2"\n{METHOD}')
        measure([*STDASK, "batch", source])  # This fills Numba's cache.
        source.write_text(f'[system]\nstructure = "frames.xyz"\n{METHOD}')
        print(f"{'':16} seconds  of ideal  idle  iterations  largest change of a force")
        serial = None
        for name in dict.fromkeys(["one core", *options.teams]):
            launcher, flags, cores = TEAMS[name]
            command = [*launcher, *STDASK, "batch", source, "--overwrite", *flags]
            seconds, result = measure(command, cores).seconds, xr.open_zarr(output).load()
            serial = serial or (seconds, result)
            idle = 1 - result.seconds / (cores * seconds)
            change = float(abs(result.site_forces - serial[1].site_forces).max())
            print(
                f"{name:16} {seconds:7.1f} {cores * seconds / serial[0]:9.2f} {idle:5.0%} "
                f"{int(result.frame_iterations.sum()):11} {change:9.1e} hartree/bohr",
                flush=True,
            )
    assert serial
    in_batch = float(serial[1].frame_seconds[:compared].median())
    in_calculator = calculator_seconds(frames[:compared])
    print(f"A frame takes {in_batch:.3f} s in a batch, and {in_calculator:.3f} s in the calculator")


if __name__ == "__main__":
    main()
