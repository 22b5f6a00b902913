"""Atomic orbitals in fragments against the whole cell in the same basis, and what `check` says.

    python cuts.py [CASE ...]

Cu864 takes four hours, and all others together three.
THREADS=1 lets two run side by side.
"""

import os
import sys
from dataclasses import dataclass, field

import ase.io
import numpy as np
from ase import Atom, Atoms
from ase.build import bulk, fcc111
from systems import ROOT, aluminium, rattled, sheared_disorder, silicon
from tables import EV_PER_ANGSTROM, GPA, MEV, signed, write_row
from timing import timed_run

from stdask.error_bar.cut_error import cut_error
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Threads
from stdask.words import by

SHARED = ROOT.parent / "shared"
LYSOZYME = SHARED / "structures/lysozyme/lysozyme.pdb"
THREADS = int(os.environ.get("THREADS", 2))
_CHARGES = {"LYS": 1, "ARG": 1, "HIP": 1, "ASP": -1, "GLU": -1}


@dataclass
class Case:
    """A system to cut into fragments. `small` is the cell that `atoms` repeat, if there is one."""

    atoms: Atoms
    kpoints: tuple[int, int, int] = (1, 1, 1)
    """The k-points of the whole cell, which fragments keep along an axis that is not cut."""
    fragment: object = 10
    cutoff: float | None = None
    system: dict = field(default_factory=dict)
    small: Atoms | None = None


def liquid_water(count=256):
    return ase.io.read(SHARED / f"reference/water{count}.xyz")


def domain(first=17, last=48):
    """Lysozyme's residues `first` to `last`, with their charge and a hydrogen in each cut bond."""
    lines = LYSOZYME.read_text().splitlines()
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
    return Case(atoms, system={"charge": charge})


def rod(cubic, length, kpoints, core, vacancies=0):
    atoms = rattled(cubic.repeat((length, 1, 1)), 0.08)
    del atoms[5 : 5 + vacancies]
    return Case(atoms, kpoints, [core, "inf", "inf"])


def silicon_cube():
    small, cube = sheared_disorder(silicon(), 5, 0.08)
    return Case(cube, (3, 3, 3), 17, small=small)


def copper_cube():
    small, cube = sheared_disorder(bulk("Cu", cubic=True), 6, 0.08)
    return Case(cube, (5, 5, 5), 13.6, small=small)


def slab():
    atoms = rattled(
        fcc111("Al", (2, 2, 14), a=4.05, vacuum=5, orthogonal=True, periodic=True), 0.08
    )
    atoms.info.clear()
    return Case(atoms, (4, 4, 1), ["inf", "inf", 15], cutoff=7)


def magnesia_cube():
    small, cube = sheared_disorder(bulk("MgO", "rocksalt", a=4.21, cubic=True), 4, 0.08)
    return Case(cube, (2, 2, 2), 10.6, small=small)


CASES = {
    "32 waters": lambda: Case(liquid_water(32), (2, 2, 2)),
    "256 waters": lambda: Case(liquid_water()),
    "32 residues of lysozyme": domain,
    "Si1000": silicon_cube,
    "Si, a rod": lambda: rod(silicon(), 5, (1, 3, 3), 17),
    "Mg256O256": magnesia_cube,
    "Al108": lambda: Case(rattled(aluminium(3), 0.08), (3, 3, 3), 12, cutoff=5),
    "Al, a rod": lambda: rod(aluminium(), 6, (4, 6, 6), 15.3),
    "Cu with two vacancies, a rod": lambda: rod(bulk("Cu", cubic=True), 6, (3, 4, 4), 13.6, 2),
    "Cu864": copper_cube,
    "Al(111), 14 layers": slab,
}


def tables_of(system, scf, **method):
    given = {key: value for key, value in method.items() if value}
    return {"system": system, "method": {"name": "kohn-sham", "basis": "dzp", **given}, "scf": scf}


def tables_for(case, atoms, fragment, **scf):
    method = {"cutoff": case.cutoff, "kpoints": case.kpoints, "fragment": fragment}
    return tables_of({"structure": atoms, **case.system}, {"tolerance": 1e-4, **scf}, **method)


def errors(name):
    case = CASES[name]()
    with timed_run(tables_for(case, case.atoms, case.fragment), THREADS) as (path, cut, _):
        compare(name, case, path, cut)


def compare(name, case, path, cut):
    atoms, start = len(case.atoms), {} if case.small else {"start": path}
    tables = tables_for(case, case.small or case.atoms, "inf", **start)
    with timed_run(tables, THREADS) as (_, whole, _):
        # Fragments leave out the net force.
        exact = (whole.forces - whole.forces.mean("atom")).values
    forces = EV_PER_ANGSTROM * (cut.forces.values.reshape(-1, *exact.shape) - exact)
    energy = signed(MEV * (cut.energy / atoms - whole.energy / len(exact)))
    stress = np.subtract(*(result.attrs.get("stress", np.nan) for result in (cut, whole)))
    found = cut_error(StoredResult.of(path), 3, 0, Threads(THREADS))
    method = cut.settings["method"]
    row = [name, atoms, f"{method['cutoff']:.0f}", by(cut.fragments).replace("x", "×")]
    row += [f"{method['halo']:.1f}", energy]
    row += [f"{np.sqrt(np.mean(forces**2)):.3f}, {np.abs(forces).max():.3f}"]
    row += [f"{GPA * np.abs(stress).max():.1f}".replace("nan", "")]
    stated = f"{signed(-MEV * found.energy / atoms)} ± {MEV * found.energy_error / atoms:.1f}"
    row += [f"{stated}; {EV_PER_ANGSTROM * found.forces:.3f}"]
    header = ["System", "Atoms", "Cutoff / Ha", "Fragments", "Halo / bohr", "meV/atom"]
    write_row("cut errors", [*header, "Forces / (eV/Å)", "Stress / GPa", "`check`"], row)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        errors(name)
