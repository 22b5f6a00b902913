"""Dynamics, relaxations and a phonon, as the table in docs/evidence/kohn-sham.md.

    python workflows/validation/moving_atoms.py [dynamics] [cost] [water] [silicon] [phonon]

The last three need pw.x and the UPF form of the SPMS table. Times are of the process's CPU.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ase.io
import espresso
import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator, all_changes
from ase.md.verlet import VelocityVerlet
from ase.vibrations import Vibrations
from systems import aluminium, kohn_sham, peer_files, rattled, silicon

import stdask

KELVIN = 900


class Espresso(Calculator):
    """An ASE calculator that gives the forces of pw.x."""

    implemented_properties = ("forces",)

    def __init__(self, tables):
        super().__init__()
        self.tables = tables

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        super().calculate(atoms)
        tables = self.tables | {"system": self.tables["system"] | {"structure": self.atoms}}
        answer = espresso.run(tables, peer_files(tables))
        self.results = {"forces": answer.forces * units.Hartree / units.Bohr}


def without_atoms(tables):
    system = {key: value for key, value in tables["system"].items() if key != "structure"}
    return tables | {"system": system}


def heated(tables, femtoseconds):
    """Dynamics at constant energy, from velocities of exactly KELVIN."""
    atoms = tables["system"]["structure"].copy()
    momenta = np.random.default_rng(0).normal(size=(len(atoms), 3))
    atoms.set_momenta(momenta - momenta.mean(axis=0))
    atoms.set_momenta(atoms.get_momenta() * np.sqrt(KELVIN / atoms.get_temperature()))
    atoms.calc = stdask.Calculator(**without_atoms(tables))
    return VelocityVerlet(atoms, femtoseconds * units.fs)


def relaxed(tables, **relax):
    """The frames of a relaxation by the command `stdask relax`, as a user would run it."""
    system = without_atoms(tables)["system"] | {"structure": "start.traj"}
    lines = []
    for name, table in (tables | {"system": system, "relax": relax}).items():
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tables["system"]["structure"].write(folder / "start.traj")
        (folder / "in.toml").write_text("\n".join(lines))
        for words in (["relax", "in.toml"], ["export", "in.zarr", "steps.traj"]):
            command = [sys.executable, "-m", "stdask", *words]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return ase.io.read(folder / "steps.traj", ":")


def cpu_seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def dynamics():
    # The rattle holds about the potential energy that belongs to the temperature.
    md = heated(kohn_sham(rattled(aluminium(2), 0.152), "builtin", 4, 1), 3)
    energies, temperatures = [], []
    for _ in md.irun(200):
        free_energy = md.atoms.get_potential_energy(force_consistent=True)
        energies.append(1000 * (free_energy + md.atoms.get_kinetic_energy()) / len(md.atoms))
        temperatures.append(md.atoms.get_temperature())
    drift = 200 * np.polyfit(range(len(energies)), energies, 1)[0]
    case = f"Al32, 200 steps of 3 fs, {np.mean(temperatures):.0f} K on average"
    yield case, "Drift of the energy", f"{drift:+.3f} meV/atom"
    yield "", "Its whole range", f"{np.ptp(energies):.3f} meV/atom"


def cost():
    metal = kohn_sham(rattled(aluminium(2)), "builtin", 4, 1)
    covalent = kohn_sham(rattled(silicon((2, 1, 1))), "spms", 12, 1, "pbe")
    for case, md in {
        "Al32, 4 Ha, Γ, 3 fs": heated(metal, 3),
        "Si16, 12 Ha, Γ, 1 fs": heated(covalent, 1),
        "Si16, 12 Ha, Γ, 3 fs": heated(covalent, 3),
    }.items():
        md.run(5)
        atoms, calculator = md.atoms, md.atoms.calc
        twin, before = atoms.copy(), calculator.get_forces(atoms)
        twin.calc = stdask.Calculator(**calculator.parameters)
        # The drift of one more step, without the forces that the integrator would ask for.
        momenta = atoms.get_momenta() + md.dt / 2 * before
        atoms.positions += md.dt * momenta / atoms.get_masses()[:, None]
        twin.positions = atoms.positions
        warm, cold = (cpu_seconds(copy.get_potential_energy) for copy in (atoms, twin))
        counts = " and ".join(str(copy.calc.get_number_of_iterations()) for copy in (atoms, twin))
        yield (
            case,
            "Time of a warm loop over a cold one",
            f"{warm / cold:.2f} ({counts} iterations)",
        )
        share = cpu_seconds(twin.get_forces) / cold
        yield "", "What forces and stress add to a cold run", f"{share:.0%}"


def water():
    atoms = Atoms("OH2", [[0, 0, 0], [0.8, 0.6, 0], [-0.75, 0.65, 0]], cell=[8, 8, 8])
    atoms.center()
    tables = kohn_sham(atoms, "spms", 25, xc="pbe")
    frames = relaxed(tables, max_force="0.01 eV/angstrom")
    control = {"calculation": "relax", "forc_conv_thr": 4e-4}
    answer = espresso.run(tables, peer_files(tables), 1e-9, control=control)
    peer = Atoms("OH2", answer.positions * units.Bohr)
    case = f"Water, 25 Ha, {len(frames) - 1} steps"
    for name, pair in (("O–H", (0, 1)), ("H–H", (1, 2))):
        ours, theirs = (frame.get_distance(*pair) for frame in (frames[-1], peer))
        yield case, name, f"{ours:.4f} Å; `pw.x` {theirs:.4f} Å"
        case = ""


def silicon_cell():
    def tables_at(a):
        return kohn_sham(bulk("Si", a=a), "spms", 16, 5, "pbe")

    def lattice_constant(cell):
        return np.cbrt(4 * abs(np.linalg.det(cell)))

    frames = relaxed(tables_at(5.6), cell=True)
    theirs = 5.6
    for _ in range(2):  # pw.x keeps its first plane waves as the cell changes.
        tables = tables_at(theirs)
        keys = {"control": {"calculation": "vc-relax"}, "cell": {"press_conv_thr": 0.1}}
        theirs = lattice_constant(
            espresso.run(tables, peer_files(tables), **keys).cell * units.Bohr
        )
    case = f"Si2 from 5.6 Å, 16 Ha, 5³ k-points, {len(frames) - 1} steps"
    yield (
        case,
        "Lattice constant",
        f"{lattice_constant(frames[-1].cell):.4f} Å; `pw.x` {theirs:.4f} Å",
    )


def phonon():
    tables, found = kohn_sham(bulk("Si", a=5.47), "spms", 12, 3, "pbe"), []
    for calculator in (stdask.Calculator(**without_atoms(tables)), Espresso(tables)):
        atoms = tables["system"]["structure"].copy()
        atoms.calc = calculator
        with tempfile.TemporaryDirectory() as folder:
            vibrations = Vibrations(atoms, [0], name=f"{folder}/vib", delta=0.01)
            vibrations.run()
            # In the optical mode both atoms move, which halves the mass.
            found.append(np.sqrt(2) * vibrations.get_frequencies().real.mean())
    text = f"{found[0]:.2f} cm⁻¹; `pw.x` {found[1]:.2f} cm⁻¹"
    yield "Si2, 12 Ha, 3³ k-points, ±0.01 Å", "Optical phonon at Γ", text


PARTS = {
    "dynamics": dynamics,
    "cost": cost,
    "water": water,
    "silicon": silicon_cell,
    "phonon": phonon,
}

if __name__ == "__main__":
    print("| System | Quantity | Measured |\n|---|---|---|")
    for part in sys.argv[1:] or PARTS:
        for row in PARTS[part]():
            print(f"| {' | '.join(row)} |", flush=True)
