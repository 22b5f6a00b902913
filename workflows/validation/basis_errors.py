"""Atomic orbitals against plane waves with the same pseudopotentials and k-points.

    python basis_errors.py [PART ...]

The parts are `systems`, `dimer`, `smoothness`, `dynamics` and `checks`. On one core they take about
half an hour in all, and the plane waves a quarter more, once.
"""

import sys
import time

import numpy as np
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.data import s22
from ase.md.verlet import VelocityVerlet
from ase.units import Bohr, GPa, fs, kB
from basis_cases import CASES, solved, tables_of
from systems import water
from tables import EV_PER_ANGSTROM, MEV, signed, write_row

import stdask
from stdask.input.basis import SIZES
from stdask.input.input_file import load_settings
from stdask.setup.resolve import resolve

NAMES = [f"`{size}`" for size in SIZES]


def errors_of(case, size):
    """A basis's error of the energy in meV per atom, and its RMS error of the forces in eV/Å."""
    (energy, forces, _), exact = (solved(tables_of(case, basis)) for basis in (size, "plane-waves"))
    rms = np.sqrt(np.mean((forces - exact[1]) ** 2))
    return MEV * (energy - exact[0]) / len(forces), EV_PER_ANGSTROM * rms


def systems():
    def write(name, errors):
        row = [name, *(f"{energy:.1f}, {force:.3f}" for energy, force in errors)]
        write_row("basis errors", ["meV/atom, and eV/Å", *NAMES], row)

    found = []
    for case in CASES:
        found.append([errors_of(case, size) for size in SIZES])
        write(case, found[-1])
    write("**Median**", np.median(found, axis=0))
    write("**Worst**", np.max(found, axis=0))


def dimer():
    """Tabulate the binding of S22's water dimer against frozen halves, without counterpoise."""

    def binding(basis):
        both, method = s22.create_s22_system("Water_dimer"), {"name": "kohn-sham", "basis": basis}
        whole, *halves = (
            solved({"system": {"structure": atoms}, "method": method})[0]
            for atoms in (both, both[:3], both[3:])
        )
        return MEV * (sum(halves) - whole)

    exact = binding("plane-waves")
    row = [
        "Binding energy / meV",
        f"{exact:.1f}",
        *(signed(binding(size) - exact) for size in SIZES),
    ]
    write_row("water dimer", ["Water dimer", "Plane waves", *NAMES], row)


def _attached(tables):
    atoms = tables["system"].pop("structure")
    atoms.calc = stdask.Calculator(**tables)
    return atoms


def smoothness():
    cases = {name: tables_of(name, "dzp") for name in ("Si8", "Mg2O2", "Fe2, magnetic")}
    method = {"name": "kohn-sham", "basis": "dzp", "kpoints": [1, 1, 1]}
    cases["4 waters"] = {"system": {"structure": water(4)}, "method": method}
    cases["4 waters, `tzdpf`"] = {
        "system": {"structure": water(4)},
        "method": method | {"basis": "tzdpf"},
    }
    for name, tables in cases.items():
        steps, atoms = resolve(load_settings(tables)).grid.steps * Bohr, _attached(tables)
        energy, forces, stress = (
            atoms.get_potential_energy(),
            atoms.get_forces(),
            atoms.get_stress(),
        )
        numerical = calculate_numerical_forces(atoms, 5e-3, [0], force_consistent=True)
        row = [name, f"{np.abs(numerical - forces[0]).max():.5f}"]
        row += [f"{np.abs(calculate_numerical_stress(atoms, 1e-3) - stress).max() / GPa:.4f}"]
        atoms.translate(steps.sum(axis=0) / 2)
        row += [f"{1e3 * abs(atoms.get_potential_energy() - energy) / len(atoms):.3f}"]
        header = ["System", "Forces / (eV/Å)", "Stress / GPa", "Shifted, meV/atom"]
        write_row("basis smoothness", header, row)


def dynamics(steps=200):
    atoms, method = water(8), {"name": "kohn-sham", "basis": "dzp", "kpoints": [1, 1, 1]}
    spread = np.sqrt(300 * kB * atoms.get_masses())[:, None]
    atoms.set_momenta(spread * np.random.default_rng(1).normal(size=(len(atoms), 3)))
    atoms.calc = stdask.Calculator(method=method)
    energies, warm, cold, start = [], [], [], time.process_time()
    for step, _ in enumerate(VelocityVerlet(atoms, 0.5 * fs).irun(steps)):
        warm.append((atoms.calc.get_number_of_iterations(), time.process_time() - start))
        energies.append(
            atoms.get_potential_energy(force_consistent=True) + atoms.get_kinetic_energy()
        )
        if step % 25 == 0:
            fresh, start = stdask.Calculator(method=method), time.process_time()
            fresh.get_forces(atoms)
            cold.append((fresh.get_number_of_iterations(), time.process_time() - start))
        start = time.process_time()
    energies, warm, cold = (
        1e3 * np.array(energies) / len(atoms),
        np.mean(warm[1:], 0),
        np.mean(cold, 0),
    )
    drift = steps * np.polyfit(range(len(energies)), energies, 1)[0]
    row = ["8 waters", signed(drift, 3), f"{np.ptp(energies):.2f}"]
    row += [f"{cold[0]:.1f}, {warm[0]:.1f}", f"{warm[1] / cold[1]:.2f}"]
    header = [
        "200 steps",
        "Drift, meV/atom",
        "Range",
        "Iterations, cold and warm",
        "Warm over cold time",
    ]
    write_row("basis dynamics", header, row)


def checks():
    for case in ("Liquid water, 32 molecules", "Glycylglycine", "Si8", "Mg2O2", "Cu4"):
        result = stdask.run(tables_of(case, "dzp"))
        found = stdask.check(result)
        (energy, force), scale = errors_of(case, "dzp"), MEV / result.sizes["atom"]
        stated = f"{scale * (result.energy - found.energy):.1f} ± {scale * found.energy_error:.1f}"
        row = [case, found.fragments, f"{energy:.1f}", stated, f"{force:.3f}"]
        row += [f"{EV_PER_ANGSTROM * found.force_error:.3f}"]
        header = [
            "In `dzp`",
            "Fragments",
            "meV/atom, true",
            "Stated",
            "Forces / (eV/Å), true",
            "Stated",
        ]
        write_row("check basis", header, row)


PARTS = {part.__name__: part for part in (systems, dimer, smoothness, dynamics, checks)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
