"""Hydration energies against measured ones, and what a solvent adds to the time of a run.

    python solvents.py [PART ...]

The parts are plane-waves, dzp, ions, surfaces, time and lysozyme. The last takes an hour.
"""

import sys

import numpy as np
from ase import Atoms
from ase.build import bcc100, diamond111, fcc100, fcc111, molecule
from ase.units import Hartree, kcal, mol
from cuts import tables_of
from large_runs import lysozyme
from tables import signed, write_row
from timing import timed_run

import stdask
from stdask.words import in_bytes

KCAL = Hartree / (kcal / mol)
# In kcal/mol, from FreeSolv: Mobley and Guthrie, J. Comput. Aided Mol. Des. 28, 711 (2014).
MEASURED = {
    "C3H6_Cs": 1.32,
    "C6H6": -0.90,
    "CH3CH2SH": -1.14,
    "HCOOCH3": -2.78,
    "CH3CN": -3.88,
    "C5H5N": -4.69,
    "C4H4NH": -4.78,
    "CH3OH": -5.10,
    "CH3COOH": -6.69,
    "CH3CONH2": -9.71,
}
# Charge and kcal/mol. The atomic ions of charge up to 2 are from table 2 of J. Chem. Theory Comput.
# 6, 774 (2010), doi:10.1021/ct900576a, whose models were fitted to measured energies. Those of
# charge 3 and 4 are the measured ones in table 1 of the article PMC4306492. The molecular ions have
# their commonly quoted values, moved to the first table's scale by +7 or −3.5 for each charge.
IONS = {
    **{"Li": (1, -120.5), "Na": (1, -96.3), "K": (1, -78.6), "Cs": (1, -66.5)},
    **{"Mg": (2, -447.2), "Ca": (2, -369.9), "Sr": (2, -337.2), "Zn": (2, -460.2)},
    **{"Y": (3, -824.6), "In": (3, -951.2), "La": (3, -751.7), "Zr": (4, -1622.8)},
    **{"F": (-1, -108.0), "Cl": (-1, -78.4), "Br": (-1, -71.6), "I": (-1, -63.1)},
    **{"OH": (-1, -108), "CH3COO": (-1, -81), "NH4": (1, -78), "H3O": (1, -103)},
}
SURFACES = {
    "Pt(111)": lambda: fcc111("Pt", (1, 1, 3), 3.97),
    "Au(111)": lambda: fcc111("Au", (1, 1, 3), 4.16),
    "Cu(111)": lambda: fcc111("Cu", (1, 1, 3), 3.63),
    "Al(111)": lambda: fcc111("Al", (1, 1, 3), 4.05),
    "Na(100)": lambda: bcc100("Na", (1, 1, 4), 4.2),
    "Ge(111)": lambda: diamond111("Ge", (1, 1, 6), 5.76),
    "MgO(100)": lambda: rock_salt_slab("MgO", 4.25),
    "NaCl(100)": lambda: rock_salt_slab("NaCl", 5.69),
}
TIMED = {
    "One water": lambda: {"structure": molecule("H2O")},
    "Benzene": lambda: {"structure": molecule("C6H6")},
    "Al(111), 4 layers": lambda: {"structure": aluminium_slab(), "boundary": "slab"},
}


def aluminium_slab():
    atoms = fcc111("Al", (1, 1, 4), 4.05)
    atoms.info.clear()  # which no file can hold
    return atoms


def rock_salt_slab(formula, lattice_constant):
    cation, anion = Atoms(formula).symbols
    cations, anions = (fcc100(symbol, (1, 1, 3), lattice_constant) for symbol in (cation, anion))
    anions.translate((anions.cell[0] + anions.cell[1]) / 2)
    return cations + anions


def ion(formula):
    if formula == "CH3COO":
        atoms = molecule("CH3COOH")
        del atoms[3]
        for oxygen in (1, 2):
            atoms.set_distance(0, oxygen, 1.265, fix=0)
        return atoms
    like = {"OH": ("OH", 1), "NH4": ("CH4", 0.945), "H3O": ("NH3", 0.97)}
    if formula not in like:
        return Atoms(formula)
    name, scale = like[formula]
    positions = scale * molecule(name).positions
    return Atoms("OH3" if formula == "H3O" else formula, positions)


def dry_and_wet(system, **method):
    tables = tables_of({**system, "spin": False}, {"tolerance": 1e-3}, smearing=0.01, **method)
    return [stdask.run(tables | {"interaction": {"solvent": name}}) for name in ("none", "water")]


def ions():
    for formula, (charge, measured) in IONS.items():
        dry, wet = dry_and_wet({"structure": ion(formula), "charge": charge})
        found = KCAL * (wet.energy - dry.energy)
        row = [formula, signed(charge, 0), signed(measured, 0), signed(found, 0)]
        header = ["Ion", "Charge", "Reference / (kcal/mol)", "`dzp`", "Error / %"]
        write_row("ions", header, [*row, signed(100 * (found / measured - 1), 0)])


def surfaces():
    for name, build in SURFACES.items():
        dry, wet = dry_and_wet({"structure": build(), "boundary": "slab"}, kpoints=(5, 5, 1))
        row = [name, signed(Hartree * (wet.energy - dry.energy), 2)]
        row += [f"{Hartree * result.work_functions[0]:.2f}" for result in (dry, wet)]
        header = ["Slab", "Change / eV", "Work function in vacuum / eV", "In water"]
        write_row("wet surfaces", header, row)


def hydration(basis):
    """Tabulate the errors of hydration energies, at the unrelaxed geometries of ASE's G2 set."""
    errors = {}
    for name, measured in MEASURED.items():
        tables = tables_of({"structure": molecule(name)}, {"tolerance": 3e-4}, basis=basis)
        dry, wet = (stdask.run(tables | {"interaction": {"solvent": s}}) for s in ("none", "water"))
        errors[name] = KCAL * (wet.energy - dry.energy) - measured
        print(f"{name}: {measured:.2f} {errors[name]:+.2f}", flush=True)
    worst, values = max(errors, key=lambda name: abs(errors[name])), [*errors.values()]
    row = [f"`{basis}`", f"{np.abs(values).mean():.2f}", signed(np.mean(values), 2)]
    header = ["kcal/mol", "Mean absolute error", "Mean error", "Largest"]
    write_row("hydration", header, [*row, f"{signed(errors[worst], 2)}, {worst}"])


def time_beside_vacuum(name, system, threads):
    row, seconds = [], []
    for solvent in ("water", "none"):
        tables = tables_of(system, {}) | {"interaction": {"solvent": solvent}}
        with timed_run(tables, threads) as (_, result, cost):
            seconds += [cost.seconds]
            row += [f"{result.iterations}, {cost.seconds:,.0f} s, {in_bytes(result.peak_memory)}"]
            print(name, solvent, row[-1], f"{result.energy:.4f} Ha", flush=True)
    header = ["System", "Atoms", "Threads", "Ratio"]
    row = [name, f"{result.sizes['atom']:,}", threads, f"{seconds[0] / seconds[1]:.2f}"]
    write_row("solvent time", header, row)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["plane-waves", "dzp", "ions", "surfaces", "time", "lysozyme"]:
        if part == "ions":
            ions()
        elif part == "surfaces":
            surfaces()
        elif part == "time":
            for name, system in TIMED.items():
                time_beside_vacuum(name, system(), 1)
        elif part == "lysozyme":
            time_beside_vacuum("Lysozyme", {"structure": lysozyme(), "charge": 9}, 2)
        else:
            hydration(part)
