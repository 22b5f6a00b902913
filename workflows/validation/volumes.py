"""Equilibrium volumes in each basis, and in plane waves beside all-electron values.

    python volumes.py [CRYSTAL ...]

The crystals and their equations of state are those of E. Bosoni et al., Nat. Rev. Phys. 6, 45
(2024), read from ../shared/acwf. Each basis gives the pressure at the all-electron volume, and the
all-electron bulk modulus turns that into a volume. It takes about 40 minutes on one core.
"""

import io
import json
import math
import sys
import tarfile

import ase.io
import numpy as np
from ase.units import Bohr, Hartree
from basis_cases import solved
from systems import ROOT
from tables import signed, write_row

from stdask.orbitals.pseudo_atom import default_cutoff
from stdask.pseudopotentials import spms
from stdask.pseudopotentials.formats import read_pseudopotential

ACWF = ROOT.parent / "shared" / "acwf"
# Phases that occur, or nearly, from all blocks of the table. None is magnetic in the reference.
CRYSTALS = [
    "Li-BCC",
    "Na-BCC",
    "K-BCC",
    "Ca-FCC",
    "Sr-FCC",
    "Ba-BCC",
    "Mg-FCC",
    "Al-FCC",
    "Pb-FCC",
    "C-Diamond",
    "Si-Diamond",
    "Ge-Diamond",
    "Sn-Diamond",
    "Ti-BCC",
    "V-BCC",
    "Cu-FCC",
    "Nb-BCC",
    "Mo-BCC",
    "Pd-FCC",
    "Ag-FCC",
    "Ta-BCC",
    "W-BCC",
    "Pt-FCC",
    "Au-FCC",
    "Li-X2O",
    "Mg-XO",
    "Ca-XO",
    "Sr-XO",
    "Zn-XO",
    "Zr-XO2",
]
SIZES = ("dzp", "tzdpf")
# In Å: the least thickness of the supercell that the k-points stand for, in a metal and otherwise.
METAL, INSULATOR = 24.0, 12.0
# The stress of plane waves converges more slowly than their energy.
CUTOFF_FACTOR = 1.7
SMEARING = 0.01


def reference(name):
    """The atoms at the all-electron volume, the bulk modulus in atomic units, and its slope."""
    element, phase = name.split("-")
    kind, key = ("oxides", name) if "X" in phase else ("unaries", f"{element}-X/{phase}")
    results = json.loads((ACWF / f"results-{kind}-verification-PBE-v1-AE-average.json").read_text())
    with tarfile.open(ACWF / "structures.tar.gz") as archive:
        text = archive.extractfile(f"xsf-{kind}/{name}.xsf").read().decode()
    atoms, fit = ase.io.read(io.StringIO(text), format="xsf"), results["BM_fit_data"][key]
    volume = fit["min_volume"] * len(atoms) / results["num_atoms_in_sim_cell"][key]
    atoms.set_cell(atoms.cell * np.cbrt(volume / atoms.get_volume()), scale_atoms=True)
    return atoms, fit["bulk_modulus_ev_ang3"] * Bohr**3 / Hartree, fit["bulk_deriv"]


def volume(name, basis):
    """The equilibrium volume over the all-electron one, by Murnaghan's equation of state."""
    atoms, modulus, slope = reference(name)
    thickness = METAL if len(atoms) == 1 else INSULATOR
    mesh = [math.ceil(thickness * length) | 1 for length in atoms.cell.reciprocal().lengths()]
    method = {"name": "kohn-sham", "basis": basis, "kpoints": mesh, "smearing": SMEARING}
    if basis == "plane-waves":
        species = (
            read_pseudopotential(spms.files()[symbol], symbol) for symbol in set(atoms.symbols)
        )
        method["cutoff"] = CUTOFF_FACTOR * max(map(default_cutoff, species))
    stress = solved({"system": {"structure": atoms}, "method": method, "scf": {"tolerance": 3e-5}})[
        2
    ]
    return (1 - slope * np.trace(stress) / 3 / modulus) ** (1 / slope)


if __name__ == "__main__":
    header = ["Volume / %", "Plane waves less all-electron"]
    header += [f"`{size}` less plane waves" for size in SIZES]
    errors = []
    for name in sys.argv[1:] or CRYSTALS:
        exact = volume(name, "plane-waves")
        errors.append(
            100 * np.array([exact, *(volume(name, size) / exact for size in SIZES)]) - 100
        )
        write_row("volumes", header, [name, *(signed(error, 2) for error in errors[-1])])
    if not sys.argv[1:]:
        medians = np.median(np.abs(errors), axis=0)
        write_row("volumes", header, ["**Median size**", *(f"{median:.2f}" for median in medians)])
