"""Dynamics at constant energy in fragments: its drift, its heating, its cost and its forces.

    python dynamics_in_fragments.py FOLDER [--case NAME] [--steps N] [--report]

The results are kept in FOLDER, and a second call goes on where the first has stopped. `--report`
computes nothing, and prints the figures of the steps so far. 256 waters take 90 core-minutes.
SLURM_CPUS_PER_TASK=1 keeps the job to one thread.
"""

import argparse
import time
from pathlib import Path

import ase.io
import numpy as np
import xarray as xr
from ase import units
from ase.build import make_supercell
from ase.calculators.emt import EMT
from ase.md.langevin import Langevin
from systems import ROOT, aluminium
from tables import EV_PER_ANGSTROM, MEV

import stdask
from stdask.job.dynamics.watch import Watch

PICOSECOND = 1000 * units.fs / units.AUT
DZP = {"name": "kohn-sham", "basis": "dzp"}
# The drift's uncertainty is the scatter of the energy's gains between so many parts of the run.
PARTS = 10


def water(count, **method):
    atoms = ase.io.read(ROOT.parent / f"shared/reference/water{count}.xyz")
    return atoms, DZP | method, {"timestep": "0.5 fs", "temperature": "300 K"}


def molten_aluminium():
    """A rod of 48 atoms in three periodic fragments, melted with a classical potential."""
    atoms = make_supercell(aluminium(a=4.2), [[6, 0, 0], [0, 1, 1], [0, -1, 1]])
    atoms.calc = EMT()
    for kelvin in (3000, 1100):
        bath = {"temperature_K": kelvin, "friction": 0.3, "rng": np.random.default_rng(0)}
        Langevin(atoms, 5 * units.fs, fixcm=False, **bath).run(150)
    melt = ase.Atoms(atoms.numbers, atoms.positions.round(4), cell=atoms.cell, pbc=True)
    method = {"cutoff": 5, "kpoints": [1, 1, 1], "fragment": [12, "inf", "inf"]}
    return melt, DZP | method, {"temperature": "1100 K"}


CASES = {
    "water256": lambda: water(256),
    "water32": lambda: water(32, fragment=10),
    "aluminium": molten_aluminium,
}


def compute(folder, case, steps):
    """The dynamics; then a fresh run of its last step, and the whole cell at both of its ends."""
    atoms, method, md = CASES[case]()
    tables = {"system": {"structure": atoms}, "method": method}
    path, begun = folder / "md.zarr", np.array([time.process_time(), time.perf_counter()])
    try:
        result = stdask.md(
            tables | {"md": md | {"ensemble": "nve", "steps": steps}}, path, resume=True
        )
    finally:
        with (folder / "seconds.txt").open("a") as file:
            print(*([time.process_time(), time.perf_counter()] - begun), file=file)

    last = atoms.copy()
    last.positions = result.step_positions[-1].values * units.Bohr
    whole = method | {"fragment": "inf", "kpoints": [1, 1, 1]}
    for name, structure, keys, scf in (
        (f"fresh-{steps}", last, method, {"start": str(path)}),
        (f"whole-{steps}", last, whole, {"start": str(path), "tolerance": 1e-4}),
        ("whole-0", atoms, whole, {"tolerance": 1e-4}),
    ):
        tables = {"system": {"structure": structure}, "method": keys, "scf": scf}
        stdask.run(tables, folder / f"{name}.zarr", resume=True)


def verlet_correction(steps):
    """What Verlet's rule conserves beyond the energy: h² (v·U″v/12 − F·F/24m), for each step."""
    times, forces = steps.step_time.values, steps.step_forces.values
    curvature = -np.gradient(forces, times, axis=0, edge_order=2) * steps.step_velocities.values
    by_component = curvature / 12 - forces**2 / steps.masses.values[:, None] / 24
    return (times[1] - times[0]) ** 2 * by_component.sum(axis=(1, 2))


def drift(picoseconds, energies):
    """The slope of the energies and its uncertainty, as words."""
    count = min(PARTS, len(energies))
    times, means = (
        [part.mean() for part in np.array_split(x, count)] for x in (picoseconds, energies)
    )
    rates = np.diff(means) / np.diff(times)
    slope, error = np.polyfit(picoseconds, energies, 1)[0], rates.std(ddof=1) / np.sqrt(len(rates))
    return (
        f"{slope:+.2f} ± {error:.2f} meV/atom/ps, within a range of {np.ptp(energies):.3f} meV/atom"
    )


def distance(forces, reference):
    errors = EV_PER_ANGSTROM * (forces - reference).values
    errors -= errors.mean(axis=0)
    return f"{np.sqrt(np.mean(errors**2)):.4f} eV/Å rms, {np.abs(errors).max():.3f} at most"


def report(folder):
    steps = xr.open_zarr(folder / "md.zarr")
    last, atoms = steps.sizes["step"] - 1, steps.sizes["atom"]
    picoseconds, passes = steps.step_time.values / PICOSECOND, steps.step_iterations.values
    kelvin = steps.step_temperature.values.mean() * units.Hartree / units.kB
    print(f"{last} steps of {atoms} atoms, at {kelvin:.0f} K")
    print(f"Passes a step: {passes[1:].mean():.2f}, with the second step's converged loop")
    conserved = steps.step_conserved_energy.values
    corrected = conserved + verlet_correction(steps)
    print("Drift of the stored energy:", drift(picoseconds, MEV * conserved / atoms))
    print("The same without Verlet's own error:", drift(picoseconds, MEV * corrected / atoms))

    if (folder / "seconds.txt").exists():
        cpu, clock = np.loadtxt(folder / "seconds.txt", ndmin=2).sum(axis=0)
        usual = np.median(steps.step_seconds.values) * cpu / clock
        print(f"Core-seconds per atom and step: {cpu / last / atoms:.4f}, with both ends' loops")
        print(f"The same for the median step, by the job's share of the CPU: {usual / atoms:.4f}")

    paths = [folder / f"{name}.zarr" for name in (f"fresh-{last}", f"whole-{last}", "whole-0")]
    if not all(path.exists() for path in paths):
        return
    fresh, end, start = map(xr.open_zarr, paths)
    print("Last forces less a fresh run's:", distance(steps.step_forces[-1], fresh.forces))
    print("First forces less the whole cell's:", distance(steps.step_forces[0], start.forces))
    print("Last forces less the whole cell's:", distance(steps.step_forces[-1], end.forces))
    # The fragments' energy has an error of its own, which heats nothing.
    drawn = steps.step_baths.values[:, Watch._fields.index("drawn_heat")]
    motion = corrected - drawn - steps.step_energy.values
    heat = MEV * (end.energy - start.energy + motion[-1] - motion[0]) / atoms
    print(f"Heating, by the whole cell's energy: {heat / picoseconds[-1]:+.2f} meV/atom/ps")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--case", choices=CASES, default="water256")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--report", action="store_true")
    arguments = parser.parse_args()
    if not arguments.report:
        arguments.folder.mkdir(parents=True, exist_ok=True)
        compute(arguments.folder, arguments.case, arguments.steps)
    report(arguments.folder)
