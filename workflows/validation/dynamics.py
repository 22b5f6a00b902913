"""The drift, the passes and the forces' error of `stdask md`, as in docs/evidence/dynamics.md.

    python workflows/validation/dynamics.py FOLDER [water] [aluminium] [silicon] [proton]

Each liquid takes up to 40 minutes on one core. The results stay in FOLDER, and a second call
resumes them. All are in `dzp`, at Γ and otherwise at the defaults.
"""

import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.md.langevin import Langevin
from ase.units import Bohr, Hartree, fs
from systems import aluminium
from tables import EV_PER_ANGSTROM, MEV, signed, write_row

import stdask

METHOD = {"name": "kohn-sham", "basis": "dzp", "kpoints": [1, 1, 1]}
PICOSECONDS, SAMPLES = 2.4188843e-5, 5
HEADER = [
    "System",
    "T / K",
    "Steps",
    "Passes a step",
    "Drift / (meV/atom/ps)",
    "Energy, rms / (meV/atom)",
    "Forces, rms / (eV/Å)",
    "Worst frame",
]


def water():
    """Eight molecules on the sites of cubic ice, turned at random, at 1 g/cm³."""
    random, atoms = np.random.default_rng(0), Atoms(cell=[6.21] * 3, pbc=True)
    for site in bulk("Si", cubic=True, a=6.21).positions:
        added = molecule("H2O")
        added.euler_rotate(*random.uniform(0, 360, 3), center=added.positions[0])
        added.translate(site - added.positions[0])
        atoms += added
    return atoms


def melt(symbol, volume):
    """32 atoms in the positions of liquid aluminium, by ASE's EMT, with so many Å³ each."""
    atoms, random = aluminium(2, a=4.23), np.random.default_rng(0)
    atoms.calc = EMT()
    for kelvin in (3000, 1100):
        Langevin(atoms, 4 * fs, temperature_K=kelvin, friction=0.1, rng=random).run(200)
    liquid = Atoms([symbol] * 32, atoms.positions, cell=atoms.cell, pbc=True)
    liquid.set_cell(np.cbrt(32 * volume) * np.eye(3), scale_atoms=True)
    return liquid


def equilibrated(atoms, kelvin, steps, path):
    """The atoms and their velocities after some steps with a quick thermostat."""
    md = {"steps": steps, "temperature": f"{kelvin} K", "thermostat_time": "10 fs"}
    tables = {"system": {"structure": atoms}, "method": METHOD, "md": md}
    result = stdask.md(tables, path, resume=True)
    atoms = frame(result, -1, atoms)
    atoms.set_velocities(result.step_velocities[-1].values * Bohr / (1e3 * PICOSECONDS * fs))
    return atoms


def frame(result, step, atoms):
    return Atoms(atoms.numbers, result.step_positions[step] * Bohr, cell=atoms.cell, pbc=atoms.pbc)


def report(name, atoms, result, system=()):
    """The row of a trajectory, whose forces are compared with those of fresh, converged runs."""
    times = result.step_time.values * PICOSECONDS
    energies = result.step_conserved_energy.values * MEV / len(atoms)
    method = METHOD | {"smearing": result.settings["method"]["smearing"]}
    errors = []
    for step in np.linspace(0, len(times) - 1, SAMPLES + 1, dtype=int)[1:]:
        tables = {"system": {"structure": frame(result, step, atoms), **dict(system)}}
        exact = stdask.run(tables | {"method": method}).forces.values
        errors.append(np.std(exact - result.step_forces[step].values) * EV_PER_ANGSTROM)
    row = [
        name,
        f"{result.step_temperature.values.mean() * Hartree * 11604.518:,.0f}",
        f"{len(times) - 1:,} of {1e3 * times[1]:.2g} fs",
        f"{result.step_iterations.values.mean():.2f}",
        signed(np.polyfit(times, energies, 1)[0], 2),
        f"{energies.std():.2f}",
        f"{np.sqrt(np.mean(np.square(errors))):.3f}",
        f"{max(errors):.3f}",
    ]
    write_row("dynamics", HEADER, row)


def liquid(folder, name, atoms, kelvin, settling, steps, timestep):
    atoms = equilibrated(atoms, kelvin, settling, folder / f"{atoms.symbols}-start.zarr")
    md = {"steps": steps, "timestep": timestep, "ensemble": "nve"}
    tables = {"system": {"structure": atoms}, "method": METHOD, "md": md}
    report(name, atoms, stdask.md(tables, folder / f"{atoms.symbols}.zarr", resume=True))


def proton(folder):
    """H₃O⁺ hands its proton to NH₃, beside the same trajectory with every step converged."""
    ammonia = [(0, 0, 2.75), (0.94, 0, 3.13), (-0.47, 0.81, 3.13), (-0.47, -0.81, 3.13)]
    hydronium = [(0, 0, 0), (0, 0.03, 1.0), (0.5, 0.78, -0.35), (0.5, -0.78, -0.35)]
    atoms, system = Atoms("OH3NH3", hydronium + ammonia), {"charge": 1}
    md = {"steps": 60, "ensemble": "nve", "temperature": "300 K"}
    method = {"name": "kohn-sham", "basis": "dzp"}
    tables = {"system": {"structure": atoms, **system}, "method": method, "md": md}
    quick = stdask.md(tables, folder / "proton.zarr", resume=True)
    tight = tables | {"scf": {"tolerance": 1e-5}}
    exact = stdask.md(tight, folder / "proton-converged.zarr", resume=True)
    for name, result in (("one pass", quick), ("converged", exact)):
        positions = result.step_positions.values * Bohr
        bonds = np.linalg.norm(positions[:, 1] - positions[:, 4], axis=1)
        spread = np.ptp(result.step_conserved_energy.values) * MEV / len(atoms)
        passes = result.step_iterations.values[2:].mean()
        print(f"{name}: {passes:.2f} passes, {spread:.2f} meV/atom, N–H {bonds[::6].round(3)} Å")
    apart = np.abs(quick.step_positions - exact.step_positions).values.max() * Bohr
    missed = (quick.step_forces - exact.step_forces).values.std() * EV_PER_ANGSTROM
    print(f"at most {apart:.4f} Å apart; forces {missed:.4f} eV/Å")


def main():
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    parts = {
        "water": lambda: liquid(folder, "8 waters", water(), 330, 200, 4000, "0.5 fs"),
        "aluminium": lambda: liquid(folder, "32 Al", melt("Al", 18.9), 1100, 30, 1000, "2 fs"),
        "silicon": lambda: liquid(folder, "32 Si", melt("Si", 18.2), 1800, 60, 1000, "2 fs"),
        "proton": lambda: proton(folder),
    }
    for name in sys.argv[2:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
