"""Atomic orbitals in fragments, against the whole cell in the same basis and against size.

    python clusters.py [CASE ...]

A case is a row of the table of errors, or a number of copies of 256 waters: 1, 2, 4 or 8. On two
cores the errors take about an hour, and the sizes as long again.
"""

import sys

import ase.io
import numpy as np
from ase import Atom
from systems import ROOT, aluminium, rattled, silicon
from tables import EV_PER_ANGSTROM, GPA, MEV, signed, write_row
from timing import timed_run

from stdask.words import by, in_bytes

SHARED = ROOT.parent / "shared"
_CHARGES = {"LYS": 1, "ARG": 1, "HIP": 1, "ASP": -1, "GLU": -1}
_COPIES = {"1": (1, 1, 1), "2": (2, 1, 1), "4": (2, 2, 1), "8": (2, 2, 2)}


def liquid_water(copies=(1, 1, 1)):
    return {"structure": ase.io.read(SHARED / "reference/water256.xyz").repeat(copies)}


def domain(first=17, last=48):
    """These residues of lysozyme, with their charges, and a hydrogen in each cut bond."""
    lines = (SHARED / "structures/lysozyme/lysozyme.pdb").read_text().splitlines()
    rows = [line for line in lines if line.startswith("ATOM")]
    places = {
        (int(row[22:26]), row[12:16].strip()): np.array([row[30:38], row[38:46], row[46:54]], float)
        for row in rows
    }
    inside = [(number, name) for number, name in places if first <= number <= last]
    atoms = ase.Atoms([Atom(name.lstrip("123")[0], places[at, name]) for at, name in inside])
    for kept, cut, bond in (
        ((first, "N"), (first - 1, "C"), 1.02),
        ((last, "C"), (last + 1, "N"), 1.11),
    ):
        along = places[cut] - places[kept]
        atoms += Atom("H", places[kept] + bond * along / np.linalg.norm(along))
    residues = {(int(row[22:26]), row[17:20]) for row in rows}
    charge = sum(_CHARGES.get(name, 0) for number, name in residues if first <= number <= last)
    return {"structure": atoms, "charge": charge}


def crystal(atoms):
    return {"structure": rattled(atoms, 0.08)}


# [system], the whole cell's k-points, and the edge of a core.
CASES = {
    "32 waters": (lambda: {"structure": ase.io.read(SHARED / "reference/water32.xyz")}, 2, 10),
    "256 waters": (liquid_water, 1, 10),
    "32 residues of lysozyme": (domain, 1, 10),
    "Si16": (lambda: crystal(silicon((2, 1, 1))), (3, 6, 6), 10),
    "Al8": (lambda: crystal(aluminium((2, 1, 1))), (7, 14, 14), 8),
}


def tables_of(system, scf, **method):
    return {"system": system, "method": {"name": "kohn-sham", "basis": "dzp", **method}, "scf": scf}


def errors(case):
    make, mesh, edge = CASES[case]
    scf = {"tolerance": 1e-4}
    with timed_run(tables_of(make(), scf, fragment=edge), 2) as (path, cut, _):
        whole = {"fragment": "inf", "kpoints": np.broadcast_to(mesh, 3).tolist()}
        with timed_run(tables_of(make(), scf | {"start": path}, **whole), 2) as (_, exact, _):
            forces = EV_PER_ANGSTROM * (cut.forces - exact.forces).values
            stress = np.subtract(*(one.attrs.get("stress", np.nan) for one in (cut, exact)))
            row = [case, cut.sizes["atom"], by(cut.fragments).replace("x", "×"), cut.iterations]
            row += [signed(MEV * (cut.energy - exact.energy) / len(forces))]
    row += [f"{np.sqrt(np.mean(forces**2)):.3f}, {np.abs(forces).max():.3f}"]
    row += [f"{GPA * np.abs(stress).max():.1f}".replace("nan", "")]
    header = ["System", "Atoms", "Cores", "Passes", "meV/atom", "Forces / (eV/Å)", "Stress / GPa"]
    write_row("cluster errors", header, row)


def growth(case):
    tables = tables_of(liquid_water(_COPIES[case]), {"tolerance": 1e-4}, fragment=10)
    with timed_run(tables, 2) as (_, result, cost):
        atoms = result.sizes["atom"]
        row = [f"{atoms:,}", result.iterations, f"{cost.seconds:.0f} s"]
        row += [f"{cost.core_seconds / atoms:.2f}", in_bytes(result.peak_memory)]
    write_row("cluster growth", ["Atoms", "Passes", "Time", "Core-seconds per atom", "Memory"], row)


if __name__ == "__main__":
    for name in sys.argv[1:] or [*CASES, *_COPIES]:
        growth(name) if name in _COPIES else errors(name)
