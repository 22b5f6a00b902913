"""Work functions and adsorption energies in `dzp`, with and without tails, less plane waves.

    python surface_errors.py

It writes two tables of the manual, in about six minutes on one core.
"""

import sys
from pathlib import Path

from ase import build

import stdask

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "validation"))
from tables import MEV, signed, write_row

# The atoms, and their k-points along each periodic axis.
SLABS = {
    "Al(111)": (build.fcc111("Al", (1, 1, 4), 4.05), 6),
    "Na(110)": (build.bcc110("Na", (1, 1, 3), 4.2), 4),
    "Ti(0001)": (build.hcp0001("Ti", (1, 1, 2), 2.94, 4.65), 4),
    "Cu(111)": (build.fcc111("Cu", (1, 1, 3), 3.63), 4),
    "Ag(100)": (build.fcc100("Ag", (1, 1, 2), 4.15), 4),
    "Pt(111)": (build.fcc111("Pt", (1, 1, 3), 3.97), 4),
    "Si(111)": (build.diamond111("Si", (1, 1, 4), 5.47), 4),
    "Graphene": (build.graphene(), 6),
}
COLUMNS = ["Plane waves", "`dzp`", "`dzp` without tails"]
METHODS = [{"basis": "plane-waves"}, {"basis": "dzp"}, {"basis": "dzp", "tails": False}]


def solved(atoms, kpoints, **keys):
    system = {"structure": atoms, "boundary": "slab", "spin": False}
    method = {"name": "kohn-sham", "smearing": 0.01, "kpoints": [kpoints, kpoints, 1], **keys}
    return stdask.run({"system": system, "method": method})


def work_function(name, method):
    """The work function of one of `SLABS`, in eV."""
    return MEV / 1000 * solved(*SLABS[name], **method).work_functions[0]


def adsorbates():
    """By name: slab, molecule, index and height in Å of its lowest atom, k-points and cutoff."""
    water, monoxide, turned = (build.molecule(name) for name in ("H2O", "CO", "H2O"))
    turned.rotate(180, "x")
    turned.rotate(45, "z")
    return {
        "Water on graphene": (build.graphene(size=(2, 2, 1)), water, 0, 3.3, 2, 30),
        "Water on Al(100)": (build.fcc100("Al", (1, 1, 3), 4.05), turned, 0, 2.5, 4, 30),
        "CO on Al(111)": (build.fcc111("Al", (2, 1, 2), 4.05), monoxide, 1, 2.0, 2, 30),
        "CO on Cu(100)": (build.fcc100("Cu", (1, 1, 2), 3.63), monoxide, 1, 1.9, 4, 34),
    }


def adsorption_energy(name, method):
    """The adsorption energy in meV, against the bare slab and the free layer of molecules."""
    slab, molecule, atom, height, kpoints, cutoff = adsorbates()[name]
    molecule.translate(slab.positions[-1] + [0, 0, height] - molecule.positions[atom])
    (both := slab + molecule).center(vacuum=5.3, axis=2)
    parts = (both, both[: len(slab)], both[len(slab) :])
    whole, *apart = (solved(atoms, kpoints, cutoff=cutoff, **method).energy for atoms in parts)
    return MEV * (whole - sum(apart))


def write_tables():
    for table, title, quantity, names, digits in (
        ("tails", "Work function / eV", work_function, SLABS, 2),
        ("adsorption", "Adsorption energy / meV", adsorption_energy, adsorbates(), 0),
    ):
        for name in names:
            exact, *others = (quantity(name, method) for method in METHODS)
            errors = [signed(value - exact, digits) for value in others]
            write_row(table, [title, *COLUMNS], [name, signed(exact, digits).lstrip("+"), *errors])


if __name__ == "__main__":
    write_tables()
