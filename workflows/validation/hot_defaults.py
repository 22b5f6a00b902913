"""The errors of Kohn–Sham's defaults in hot matter, and those of atomic orbitals.

    python hot_defaults.py [defaults] [bases]

Each part takes about a minute.
"""

import sys

import numpy as np
from ase import Atoms
from ase.build import bulk
from tables import GPA, MEV, signed, write_row

import stdask
from stdask.solvers.kohn_sham import hot

# Two disordered atoms in a cube: aluminium at 2.7 g/cm³, and deuterium at 2.
PAIRS = {
    "Al": Atoms("Al2", scaled_positions=[[0, 0, 0], [0.42, 0.47, 0.55]], cell=[3.214] * 3, pbc=1),
    "D": Atoms("H2", scaled_positions=[[0, 0, 0], [0.32, 0.42, 0.55]], cell=[1.495] * 3, pbc=1),
}


def run(atoms, electronvolts, potentials, tolerance=1e-5, **keys):
    method = {"name": "kohn-sham", "occupation": "fermi-dirac", "smearing": f"{electronvolts} eV"}
    system = {"structure": atoms, "pseudopotentials": potentials}
    return stdask.run({"system": system, "method": method | keys, "scf": {"tolerance": tolerance}})


def defaults():
    """The defaults against a denser mesh, a higher cutoff and, by the tolerance, more bands."""
    header = ["Matter", "k-points", "Free energy / (meV/atom)", "Forces", "Pressure"]
    for name, electronvolts in (("Al", 3), ("Al", 10), ("D", 10), ("D", 30)):
        usual = run(PAIRS[name], electronvolts, "builtin")
        chosen = usual.attrs["settings"]["method"]
        keys = {"cutoff": 1.4 * chosen["cutoff"], "kpoints": [n + 1 for n in chosen["kpoints"]]}
        better = run(PAIRS[name], electronvolts, "builtin", 2e-6, **keys)
        row = [
            "×".join(map(str, chosen["kpoints"])),
            signed(MEV * (usual.energy - better.energy) / 2),
            f"{np.linalg.norm(usual.forces - better.forces) / np.linalg.norm(better.forces):.2%}",
            signed(100 * (usual.pressure / better.pressure - 1), 2) + "%",
        ]
        write_row("hot-defaults", header, [f"{name} at {electronvolts} eV", *row])


def bases():
    """Atomic orbitals against plane waves, also at temperatures where they are refused."""
    hot._HOTTEST_IN_ATOMIC_ORBITALS = np.inf
    header = ["Crystal", "`dzp` / (meV/atom)", "`tzdp` / (meV/atom)", "`dzp` / GPa", "`tzdp` / GPa"]
    for symbol, mesh in (("Al", 5), ("Si", 3)):
        atoms, keys = bulk(symbol), {"kpoints": [mesh] * 3, "cutoff": 12, "metal": True}
        for electronvolts in (0.2, 1, 2, 3):
            exact, *others = (
                run(atoms, electronvolts, "spms", basis=basis, **keys)
                for basis in ("plane-waves", "dzp", "tzdp")
            )
            row = [signed(MEV * (other.energy - exact.energy) / len(atoms), 0) for other in others]
            row += [signed(GPA * (other.pressure - exact.pressure)) for other in others]
            write_row("hot-bases", header, [f"{symbol} at {electronvolts} eV", *row])


if __name__ == "__main__":
    for part in sys.argv[1:] or ["defaults", "bases"]:
        {"defaults": defaults, "bases": bases}[part]()
