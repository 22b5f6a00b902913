"""Hydration energies against measured ones, and what a solvent adds to the time of a run.

    python solvents.py [PART ...]

The parts are plane-waves, dzp, time and lysozyme. The last takes an hour.
"""

import sys

import numpy as np
from ase.build import fcc111, molecule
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
TIMED = {
    "One water": lambda: {"structure": molecule("H2O")},
    "Benzene": lambda: {"structure": molecule("C6H6")},
    "Al(111), 4 layers": lambda: {"structure": aluminium_slab(), "boundary": "slab"},
}


def aluminium_slab():
    atoms = fcc111("Al", (1, 1, 4), 4.05)
    atoms.info.clear()  # which no file can hold
    return atoms


def hydration(basis):
    """At the geometries of ASE's G2 set, in vacuum and in water alike."""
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
    header = ["System", "Atoms", "Threads", "In water", "In vacuum", "Ratio"]
    row = [name, f"{result.sizes['atom']:,}", threads, *row, f"{seconds[0] / seconds[1]:.2f}"]
    write_row("solvent time", header, row)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["plane-waves", "dzp", "time", "lysozyme"]:
        if part == "time":
            for name, system in TIMED.items():
                time_beside_vacuum(name, system(), 1)
        elif part == "lysozyme":
            time_beside_vacuum("Lysozyme", {"structure": lysozyme(), "charge": 9}, 2)
        else:
            hydration(part)
