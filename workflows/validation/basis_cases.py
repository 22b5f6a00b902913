"""Rattled systems that no basis was fitted to, and their solution in any basis."""

import hashlib
import json

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100, fcc111, molecule
from ase.io.zmatrix import parse_zmatrix
from ase.spacegroup import crystal
from systems import ROOT, rattled, silicon

import stdask

KEPT = ROOT / "results" / "plane-waves"
"""The cache of the slow plane-wave references. Delete it to compute them anew."""
_GLYCYLGLYCINE = """
N
C 1 1.46
C 2 1.53 1 113
O 3 1.23 2 121 1 165
N 3 1.35 2 115 4 180
C 5 1.45 3 122 2 180
C 6 1.51 5 110 3 175
O 7 1.22 6 125 5 5
O 7 1.36 6 111 8 180
H 9 0.98 7 107 8 0
H 5 1.02 3 118 4 180
H 1 1.02 2 110 3 90
H 1 1.02 2 110 3 -150
H 2 1.10 3 107 1 125
H 2 1.10 3 107 1 -121
H 6 1.10 7 108 5 122
H 6 1.10 7 108 5 -122
"""


def _acetate():
    atoms = molecule("CH3COOH")
    del atoms[3]
    atoms.set_distance(0, 1, 1.27, fix=0)
    atoms.set_distance(0, 2, 1.27, fix=0)
    return atoms


def _rutile():
    places, cell = [(0, 0, 0), (0.305, 0.305, 0)], [4.64, 4.64, 2.97, 90, 90, 90]
    atoms = crystal(["Ti", "O"], places, spacegroup=136, cellpar=cell)
    return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True)


def _pairs(formula, kind, a):
    return bulk(formula, kind, a, orthorhombic=True)


def _slab(atoms):
    return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True)


# The atoms, their k-points, and further keys of [system].
CASES = {
    "Liquid water, 32 molecules": (
        lambda: ase.io.read(ROOT / "tests/reference/water32.xyz"),
        (1, 1, 1),
        {},
    ),
    "Glycylglycine": (lambda: rattled(parse_zmatrix(_GLYCYLGLYCINE.strip()), 0.03), None, {}),
    "Acetate anion": (lambda: rattled(_acetate(), 0.03), None, {"charge": -1}),
    "Si8": (lambda: rattled(silicon()), (3, 3, 3), {}),
    "Ga2As2": (lambda: rattled(_pairs("GaAs", "zincblende", 5.75)), (4, 4, 2), {}),
    "Na2Cl2": (lambda: rattled(_pairs("NaCl", "rocksalt", 5.69)), (2, 2, 2), {}),
    "Mg2O2": (lambda: rattled(_pairs("MgO", "rocksalt", 4.25)), (4, 4, 2), {}),
    "Ti2O4, rutile": (lambda: rattled(_rutile(), 0.05), (2, 2, 4), {}),
    "Cu4": (lambda: rattled(bulk("Cu", a=3.63, cubic=True)), (4, 4, 4), {}),
    "Fe2, magnetic": (lambda: rattled(bulk("Fe", a=2.83, cubic=True)), (4, 4, 4), {"spin": True}),
    "Al(111), 4 layers": (
        lambda: rattled(_slab(fcc111("Al", (1, 1, 4), 4.04, 6.0))),
        (7, 7, 1),
        {},
    ),
    "Pt(100), 3 layers": (
        lambda: rattled(_slab(fcc100("Pt", (1, 1, 3), 3.97, 6.0))),
        (4, 4, 1),
        {},
    ),
}


def tables_of(case, basis):
    make, kpoints, keys = CASES[case]
    method = {"name": "kohn-sham", "basis": basis, "fragment": "inf", "smearing": 0.01}
    return {"system": {"structure": make(), **keys}, "method": method | {"kpoints": kpoints}}


def solved(tables):
    """The energy, forces and stress, in atomic units."""
    atoms, is_reference = tables["system"]["structure"], tables["method"]["basis"] == "plane-waves"
    name = json.dumps([tables, atoms.positions.round(6).tolist(), atoms.cell.tolist()], default=str)
    path = KEPT / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.json"
    if not (is_reference and path.exists()):
        result = stdask.run(tables)
        assert result.converged
        found = [result.energy, result.forces.values.tolist(), result.attrs.get("stress", 0)]
        if not is_reference:
            return tuple(map(np.array, found))
        KEPT.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found))
    return tuple(map(np.array, json.loads(path.read_text())))
