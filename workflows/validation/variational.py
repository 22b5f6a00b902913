"""`stv` in cold aluminium: against Kohn–Sham, its ripple with the grid, and its cost beside `st5`.

python variational.py [errors] [lattice] [ripple] [cost]
"""

import sys
import time

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100
from ase.units import Bohr
from scipy.signal import resample
from systems import kohn_sham
from tables import EV_PER_ANGSTROM, GPA, MEV, signed, write_row

import stdask
from stdask.solvers.trotter.solver import TrotterSolver

CUTOFF, SMEARING, EDGE = 8, 0.02, 4.05


def crystal(repeat=1, rattle=0.15):
    atoms = bulk("Al", a=EDGE, cubic=True).repeat(repeat)
    atoms.rattle(rattle, seed=1)
    return atoms


def without_orbitals(atoms, name, **method):
    system = {"structure": atoms, "pseudopotentials": "builtin"}
    return {"system": system, "method": {"name": name, "smearing": SMEARING} | method}


def with_orbitals(atoms, kpoints):
    return kohn_sham(atoms, "builtin", CUTOFF, kpoints, smearing=SMEARING, spin=False)


def hot(electronvolts):
    return {"smearing": electronvolts * 1000 / MEV, "occupation": "fermi-dirac"}


def errors():
    header = ["", "Distance", "Energy error, eV/atom", "Force error, rms / (eV/Å)", "Iterations"]
    systems = {
        "Rattled crystal": (crystal(), 6),
        "Slab": (fcc100("Al", (1, 1, 4), a=EDGE, vacuum=6, periodic=True), (10, 10, 1)),
        "Al₂": (Atoms("Al2", [[4, 4, 4], [4, 4, 6.6]], cell=[8, 8, 10.6], pbc=True), 1),
    }
    for label, (atoms, kpoints) in systems.items():
        exact = stdask.run(with_orbitals(atoms, kpoints))
        size = np.sqrt(np.mean(exact.forces.values**2)) * EV_PER_ANGSTROM
        for name in ("stv", "st5"):
            result = stdask.run(without_orbitals(atoms, name))
            density, forces = result.density.values, ""
            for axis, length in enumerate(exact.density.shape):
                density = resample(density, length, axis=axis)
            if "forces" in result:
                error = np.sqrt(np.mean((result.forces.values - exact.forces.values) ** 2))
                forces = f"{error * EV_PER_ANGSTROM:.2f} of {size:.2f}"
            distance = np.abs(density - exact.density.values).sum() / density.sum()
            energy = signed((result.energy - exact.energy) * MEV / 1000 / len(atoms), 2)
            row = [f"{label}, `{name}`", f"{distance:.1%}", energy, forces, len(result.iteration)]
            write_row("variational-errors", header, row)


def lattice():
    edges = np.linspace(3.9, 4.3, 5)
    for name in ("kohn-sham", "stv"):
        cells = [bulk("Al", a=edge) for edge in edges]
        inputs = (
            with_orbitals(atoms, 12) if name == "kohn-sham" else without_orbitals(atoms, name)
            for atoms in cells
        )
        pressures = [-np.trace(stdask.run(tables).stress) / 3 * GPA for tables in inputs]
        curve = np.polynomial.Polynomial.fit(edges, pressures, 2)
        edge = min(curve.roots().real)
        row = [f"`{name}`", f"{edge:.2f}", f"{-edge / 3 * curve.deriv()(edge):.0f}"]
        write_row("variational-lattice", ["", "Lattice constant / Å", "Bulk modulus / GPa"], row)


def ripple():
    """The largest force in a perfect crystal that is shifted against the grid."""
    temperatures = (0, 1, 3, 10)
    for points in (18, 24, 32):
        atoms, row = crystal(rattle=0), [f"{EDGE / points / Bohr:.2f}"]
        atoms.positions += np.array([0.25, 0.125, 0.375]) * EDGE / points
        for temperature in temperatures:
            tables = without_orbitals(atoms, "stv", **hot(temperature))
            forces = stdask.run(tables | {"grid": {"shape": [points] * 3}}).forces
            row.append(f"{np.abs(forces.values).max() * EV_PER_ANGSTROM:.4f}")
        write_row("variational-ripple", ["Spacing / bohr", *(f"{t} eV" for t in temperatures)], row)


def cost():
    """The CPU time of the loop's last pass, and of the whole run, for 256 atoms."""
    header = [
        "T / eV",
        "`st5`: nodes",
        "Pass / s",
        "Run / s",
        "`stv`: nodes",
        "Pass / s",
        "Run / s",
    ]
    solve, passes = TrotterSolver.solve, []

    def timed(*arguments):
        start, solution = time.process_time(), solve(*arguments)
        passes.append(time.process_time() - start)
        return solution

    TrotterSolver.solve = timed
    for temperature in (0, 3, 10):
        row = [temperature]
        for name in ("st5", "stv"):
            stdask.run(without_orbitals(crystal(), name, **hot(temperature)))  # loads the loops
            start = time.process_time()
            result = stdask.run(without_orbitals(crystal(4, 0.1), name, **hot(temperature)))
            whole = time.process_time() - start
            row += [int(result.history_time_nodes[-1]), f"{passes[-1]:.3f}", f"{whole:.1f}"]
        write_row("variational-cost", header, row)
    TrotterSolver.solve = solve


if __name__ == "__main__":
    parts = {part.__name__: part for part in (errors, lattice, ripple, cost)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
