"""Fragments beside vacuum against the whole cell, in both bases: slabs, wires and pores.

    python surface_cuts.py [CASE ...]

All cases together take about six minutes of one core.
"""

import sys
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.build import bulk, diamond111, fcc100, fcc111
from systems import rattled
from tables import EV_PER_ANGSTROM, MEV, signed, write_row

import stdask
from stdask.words import by

EV = MEV / 1000
ACROSS_THE_SLAB, ACROSS_THE_WIRE = ("inf", "inf", 16.7), (24, 24, "inf")


@dataclass
class Case:
    """A system beside vacuum. To save time, cutoffs are low and plane waves use built-in ions."""

    atoms: Atoms
    boundary: str
    kpoints: tuple[int, int, int]
    fragment: tuple[object, ...]
    basis: str = "dzp"
    halo: object = "auto"
    """The halo. A wire is cut across its width only if one is given."""

    def run(self, fragment):
        system = {"structure": self.atoms, "boundary": self.boundary, "spin": False}
        method = {"name": "kohn-sham", "basis": self.basis, "cutoff": 10, "smearing": 0.01}
        if self.basis == "plane-waves":
            system["pseudopotentials"], method["cutoff"] = "builtin", 5
        method |= {"kpoints": self.kpoints, "fragment": fragment, "halo": self.halo}
        return stdask.run({"system": system, "method": method, "scf": {"tolerance": 1e-4}})


def slab(build, layers, basis="dzp", boundary="slab"):
    atoms = build("Al", (1, 1, layers), a=4.05, vacuum=6, periodic=boundary == "periodic")
    return Case(rattled(atoms, 0.02), boundary, (5, 5, 1), ACROSS_THE_SLAB, basis)


def silicon_slab():
    return Case(diamond111("Si", (1, 1, 30), a=5.43), "slab", (3, 3, 1), ACROSS_THE_SLAB)


def columns(repeat):
    """Aluminium with [110] along c, and each atom's distance from the middle of the cell."""
    atoms = bulk("Al", a=4.05, orthorhombic=True).repeat((1, *repeat))
    atoms = Atoms(
        atoms.symbols, atoms.positions[:, [1, 2, 0]], cell=atoms.cell.lengths()[[1, 2, 0]]
    )
    return atoms, np.linalg.norm(atoms.positions[:, :2] - atoms.cell.lengths()[:2] / 2, axis=1)


def wire(basis):
    atoms, distances = columns((12, 8))
    return Case(atoms[distances < 13], "wire", (1, 1, 2), ACROSS_THE_WIRE, basis, 14)


def pore(basis):
    atoms, distances = columns((10, 7))
    atoms.pbc = True
    return Case(atoms[distances > 7.5], "periodic", (1, 1, 2), (18, 18, "inf"), basis)


CASES = {
    "Al(111), 36 layers": lambda: slab(fcc111, 36),
    "Al(100) in a supercell": lambda: slab(fcc100, 40, boundary="periodic"),
    "Al(100), plane waves": lambda: slab(fcc100, 40, "plane-waves"),
    "Si(111), 30 layers": silicon_slab,
    "Al wire": lambda: wire("dzp"),
    "Al wire, plane waves": lambda: wire("plane-waves"),
    "Al with a pore, plane waves": lambda: pore("plane-waves"),
}


def work_function_error(cut, whole):
    """The error of a slab's worse work function, or else that of max V − μ, in hartree."""
    if "work_functions" in cut.attrs:
        return max(np.subtract(cut.work_functions, whole.work_functions), key=abs)
    summit = np.unravel_index(whole.potential.values.argmax(), whole.potential.shape)
    return (cut.potential - whole.potential).values[summit] - (cut.mu - whole.mu)


def compare(name):
    case = CASES[name]()
    cut, whole = case.run(case.fragment), case.run("inf")
    forces = EV_PER_ANGSTROM * (cut.forces - whole.forces + whole.forces.mean("atom")).values
    row = [name, len(case.atoms), by(cut.fragments).replace("x", "×")]
    row += [f"{cut.iterations}, {whole.iterations}"]
    row += [signed(MEV * (cut.energy - whole.energy) / len(case.atoms))]
    row += [f"{np.sqrt(np.mean(forces**2)):.3f}, {np.abs(forces).max():.3f}"]
    row += [signed(EV * work_function_error(cut, whole), 3)]
    header = [
        "System",
        "Atoms",
        "Fragments",
        "Iterations, cut and whole",
        "meV/atom",
        "Forces / (eV/Å)",
    ]
    write_row("surface cuts", [*header, "Work function / eV"], row)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        compare(name)
