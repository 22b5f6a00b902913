"""What the defaults are worth: a structure and name = "kohn-sham", and nothing else.

    python defaults.py [aluminium] [cutoffs]

Each part takes five to ten minutes on one core.
"""

import sys

import espresso
import numpy as np
from ase.build import bulk
from ase.units import Hartree
from systems import aluminium, kohn_sham, peer_files
from tables import MEV, signed, write_row

import stdask

_LATTICE_CONSTANTS = np.linspace(3.92, 4.16, 5)
# In ångström: about each element's own density.
_FCC_EDGES = {"H": 2.3, "Li": 4.3, "C": 3.1, "O": 3.1, "Al": 4.05, "Si": 3.9}
_FCC_EDGES |= {"Fe": 3.45, "Cu": 3.6, "Ag": 4.1, "Cs": 7.0, "W": 4.0, "Bi": 5.0}


def by_default(atoms, **system):
    return stdask.run({"system": {"structure": atoms, **system}, "method": {"name": "kohn-sham"}})


def by_peer(atoms, like, kpoints):
    """The energy by pw.x at these k-points, with the cutoff of the result `like`."""
    tables = kohn_sham(atoms, "spms", like.settings["method"]["cutoff"], kpoints, "pbe")
    return espresso.run(
        tables, peer_files(tables), 1e-7, forces=False, electrons={"mixing_mode": "TF"}
    ).energy


def lattice_constant(energies):
    curve = np.polynomial.Polynomial.fit(_LATTICE_CONSTANTS, energies, 3)
    return min(curve.deriv().roots().real, key=lambda a: abs(a - 4.04))


def aluminium_s_properties():
    header = ["Aluminium", "stdask", "`pw.x`", "Its k-points"]
    cells = [bulk("Al", a=a) for a in _LATTICE_CONSTANTS]
    results = [by_default(cell) for cell in cells]
    own = lattice_constant([result.energy for result in results])
    peer = lattice_constant([by_peer(cell, results[0], 24) for cell in cells])
    write_row("aluminium", header, ["Lattice constant / Å", f"{own:.4f}", f"{peer:.4f}", "24³"])

    perfect = aluminium(2)
    own = [by_default(atoms).energy for atoms in (perfect[1:], perfect)]
    peer = [by_peer(perfect[1:], results[0], 8), 8 * by_peer(aluminium(), results[0], 16)]
    own, peer = (Hartree * (defect - 31 / 32 * crystal) for defect, crystal in (own, peer))
    row = ["Unrelaxed vacancy among 32 sites / eV", f"{own:.3f}", f"{peer:.3f}", "8³"]
    write_row("aluminium", header, row)


def cutoffs():
    for symbol, edge in _FCC_EDGES.items():
        tables = {
            "system": {"structure": bulk(symbol, "fcc", edge)},
            "method": {"name": "kohn-sham", "kpoints": [3] * 3},
        }
        default = stdask.run(tables)
        cutoff = default.settings["method"]["cutoff"]
        tables["method"]["cutoff"] = 2.5 * cutoff
        row = [symbol, f"{cutoff:g}", signed(MEV * (default.energy - stdask.run(tables).energy))]
        write_row("cutoffs", ["Element", "Default cutoff / Ha", "meV/atom"], row)


if __name__ == "__main__":
    parts = {"aluminium": aluminium_s_properties, "cutoffs": cutoffs}
    for name in sys.argv[1:] or parts:
        parts[name]()
