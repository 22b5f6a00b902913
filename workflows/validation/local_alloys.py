"""The built-in local potentials in alloys and in structures that no fit has seen.

    python local_alloys.py [CASE ...]

Each crystal is scaled with its shape fixed. The reference is Kohn–Sham with SPMS and PBE, in the
smearing of the fit's references. All cases take some five minutes.
"""

import sys
import warnings
from functools import partial

import numpy as np
from ase.build import bulk
from ase.spacegroup import crystal
from tables import GPA, signed, write_row

import stdask
from stdask.local_fit.crystals import equilibrium

COLD = {"name": "kohn-sham", "occupation": "cold", "smearing": 0.02}
_primitive = partial(crystal, primitive_cell=True)
# Each with the k-points of Kohn–Sham.
CASES = {
    "LiMg, CsCl type": (bulk("LiMg", "cesiumchloride", a=3.45), 10),
    "Al₃Li, Cu₃Au type": (
        crystal(["Li", "Al"], [[0, 0, 0], [0, 0.5, 0.5]], spacegroup=221, cellpar=4.02),
        8,
    ),
    "Mg₂Si, antifluorite": (bulk("SiMg2", "fluorite", a=6.36), 6),
    "GaAs, zincblende": (bulk("GaAs", "zincblende", a=5.75), 6),
    "β-Sn": (
        _primitive("Sn", [[0, 0, 0]], spacegroup=141, cellpar=[5.94, 5.94, 3.22, 90, 90, 90]),
        9,
    ),
}


def pressure(atoms, tables, volume):
    scaled = atoms.copy()
    scaled.set_cell(atoms.cell * np.cbrt(volume / atoms.get_volume()), scale_atoms=True)
    with warnings.catch_warnings(action="ignore", category=stdask.StdaskWarning):
        result = stdask.run(tables | {"system": tables["system"] | {"structure": scaled}})
    assert result.converged
    return -np.trace(result.stress) / 3 * GPA


def compare(case):
    atoms, count = CASES[case]
    orbitals = COLD | {"kpoints": [count] * 3}
    solve = partial(pressure, atoms, {"system": {"spin": False}, "method": orbitals})
    exact = equilibrium(solve, atoms.get_volume())
    row = [case, f"{exact.volume / len(atoms):.2f}", f"{exact.bulk_modulus:.0f}"]
    for method in ({"name": "stv"}, {"name": "wang-teter"}, orbitals):
        tables = {"system": {"pseudopotentials": "builtin", "spin": False}, "method": method}
        if found := equilibrium(partial(pressure, atoms, tables), exact.volume):
            edge, modulus = 100 * (np.divide(found, exact) ** [1 / 3, 1] - 1)
        row.append(f"{signed(edge)} ({signed(modulus, 0)})" if found else "not bound")
    header = ["", "Å³ per atom", "B / GPa", "`stv`", "`wang-teter`", "`kohn-sham`, local"]
    write_row("local-alloys", header, row)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or CASES:
        compare(chosen)
