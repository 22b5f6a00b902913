"""The methods without orbitals against Kohn–Sham, in hot liquids with the same local potential.

    python hot_matter.py FOLDER [CASE ...] [--methods NAME ...]

FOLDER keeps each case's Kohn–Sham reference, which takes minutes and is computed only once.
"""

import argparse
import json
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.units import Bohr, GPa, Hartree, _Nav
from tables import signed, write_row

import stdask
from stdask.input.input_file import load_settings
from stdask.job.observables.forces import why_no_forces
from stdask.job.run import Observer, Run
from stdask.parallel.executor import Threads
from stdask.setup.resolve import resolve

HEADER = [
    "Liquid, method",
    "Free energy / (eV/atom)",
    "Forces",
    "Pressure at rest",
    "Total pressure",
]
REFERENCES = ["Liquid", "Forces, rms / (eV/Å)", "At rest / GPa", "Cutoff / Ha", "k-points"]
# A pressure without a stress is a central difference over this strain of each edge.
STRAIN = 3e-3


class Liquid(NamedTuple):
    """An element's ions, with their mass in daltons and core radius in bohr, and their state."""

    symbol: str
    mass: float
    valence: int
    core: float
    grams_per_cm3: float
    electronvolts: float
    count: int = 32

    def snapshot(self, sweeps=300):
        """Metropolis's sample of ions that repel by the Thomas–Fermi screened Coulomb force."""
        count = self.count
        random, temperature = np.random.default_rng(1), self.electronvolts / Hartree
        edge = np.cbrt(count * self.mass / _Nav / self.grams_per_cm3) * 1e8 / Bohr
        density = count * self.valence / edge**3
        fermi_energy = np.cbrt(3 * np.pi**2 * density) ** 2 / 2
        screening = np.sqrt(4 * np.pi * density / np.hypot(temperature, 2 / 3 * fermi_energy))
        strength = (self.valence * np.cosh(screening * self.core)) ** 2
        positions = random.uniform(0, edge, (count, 3))

        def energy(atom, place):
            gaps = (np.delete(positions, atom, axis=0) - place + edge / 2) % edge - edge / 2
            distances = np.linalg.norm(gaps, axis=1)
            return strength * (np.exp(-screening * distances) / distances).sum()

        for atom in np.tile(np.arange(count), sweeps):
            trial = (positions[atom] + random.normal(0, edge / 15, 3)) % edge
            rise = energy(atom, trial) - energy(atom, positions[atom])
            if rise < temperature * random.exponential():
                positions[atom] = trial
        return Atoms([self.symbol] * count, positions * Bohr, cell=[edge * Bohr] * 3, pbc=True)

    def tables(self, name):
        smearing = {"smearing": f"{self.electronvolts} eV", "occupation": "fermi-dirac"}
        return {"system": {"pseudopotentials": "builtin"}, "method": {"name": name, **smearing}}


deuterium, aluminium = partial(Liquid, "H", 2.014, 1, 0.0), partial(Liquid, "Al", 26.98, 3, 1.15)
CASES = {
    "D-10eV": deuterium(2.0, 10),
    "D-30eV": deuterium(2.0, 30),
    "Al-3eV": aluminium(2.7, 3),
    "Al-10eV": aluminium(2.7, 10),
}
# Cells of eight atoms map further densities and temperatures.
MAP = {
    f"{name}-{grams}g-{electronvolts}eV": liquid(grams, electronvolts, 8)
    for name, liquid, states in (
        ("D", deuterium, [(0.7, 3), (0.7, 10), (0.7, 30), (2, 5), (5, 10), (5, 30)]),
        ("Al", aluminium, [(1, 3), (2.7, 1), (5.4, 3), (5.4, 10)]),
    )
    for grams, electronvolts in states
}


def outcome(atoms, tables):
    """The free energy, forces and pressure in ASE's units, and the CPU time that they took."""
    settings = load_settings(tables | {"system": tables["system"] | {"structure": atoms}})
    start = time.process_time()
    if why_no_forces(settings):
        return _without_derivatives(resolve(settings))
    atoms = Atoms(atoms, calculator=stdask.Calculator(**tables))
    return {
        "pressure": -atoms.get_stress()[:3].mean(),
        "forces": atoms.get_forces().tolist(),
        "energy": atoms.get_potential_energy(force_consistent=True),
        "seconds": time.process_time() - start,
    }


def _without_derivatives(setup):
    """The `outcome` of a method that has no forces: the pull of its density on the ions."""
    start, executor, structure = time.process_time(), Threads(), setup.structure
    calculation, last = Run(setup, executor, Observer()).iterate()
    assert last.record.converged
    terms = [term.derivatives(last.density) for term in calculation.problem.terms]
    forces = np.zeros((setup.atom_count, 3))
    for atoms, on_them in executor.run(*(piece for term in terms for piece in term.forces)):
        np.add.at(forces, atoms, on_them)
    seconds, energies = time.process_time() - start, []
    for factor in (1 - STRAIN, 1 + STRAIN):
        scaled = setup.moved(factor * structure.positions, factor * structure.cell)
        energies.append(Run(scaled, executor, Observer()).iterate()[1].record.energy)
    pressure = (energies[0] - energies[1]) / (6 * STRAIN * setup.grid.volume)
    return {
        "pressure": pressure * Hartree / Bohr**3,
        "forces": (forces - forces.mean(axis=0)) * Hartree / Bohr,
        "energy": last.record.energy * Hartree,
        "seconds": seconds,
    }


def reference(liquid, path):
    """The atoms, and their `outcome` by Kohn–Sham in the whole cell, from `path` if it exists."""
    if not path.exists():
        atoms, tables = liquid.snapshot(), liquid.tables("kohn-sham") | {"scf": {"tolerance": 1e-4}}
        tables["method"]["fragment"] = "inf"
        given = tables | {"system": tables["system"] | {"structure": atoms}}
        facts = resolve(load_settings(given)).resolved_method() | outcome(atoms, tables)
        facts |= {"positions": atoms.positions.tolist(), "cell": atoms.cell.tolist()}
        (draft := path.with_suffix(".draft")).write_text(json.dumps(facts))
        draft.replace(path)
    facts = json.loads(path.read_text())
    symbols = [liquid.symbol] * len(facts["positions"])
    return Atoms(symbols, facts["positions"], cell=facts["cell"], pbc=True), facts


def compare(case, methods, folder):
    liquid, table = (CASES[case], "hot-liquids") if case in CASES else (MAP[case], "hot-map")
    atoms, exact = reference(liquid, folder / f"{case}.json")
    size, mesh = np.sqrt(np.mean(np.square(exact["forces"]))), "×".join(map(str, exact["kpoints"]))
    row = [f"{size:.2f}", f"{exact['pressure'] / GPa:,.1f}", f"{exact['cutoff']:g}", mesh]
    seconds = f"{exact['seconds']:.0f}"
    write_row("hot-references", [*REFERENCES, "CPU seconds"], [case, *row, seconds])
    of_motion = len(atoms) * liquid.electronvolts / atoms.get_volume()
    for name in methods:
        found = outcome(atoms, liquid.tables(name))
        error = np.sqrt(np.mean(np.subtract(found["forces"], exact["forces"]) ** 2))
        excess = 100 * (found["pressure"] - exact["pressure"])
        row = [
            signed((found["energy"] - exact["energy"]) / len(atoms), 2),
            f"{error / size:.1%}",
            signed(excess / exact["pressure"]) + "%",
            signed(excess / (exact["pressure"] + of_motion)) + "%",
            f"{found['seconds']:.1f}",
        ]
        write_row(table, [*HEADER, "CPU seconds"], [f"{case}, `{name}`", *row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=[*CASES, *MAP])
    parser.add_argument("--methods", nargs="*", default=["stv", "st5", "tf"])
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for chosen in arguments.cases:
        compare(chosen, arguments.methods, arguments.folder)
