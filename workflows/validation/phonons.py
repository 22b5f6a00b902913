"""Phonons against Quantum ESPRESSO's ph.x, and a molecule's modes against PySCF.

    python phonons.py [Si] [Al] [water]

Each part takes about a minute, and prints its rows of docs/reference/phonons.md.
"""

import sys

import espresso
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, Hartree, invcm
from systems import files, kohn_sham

import stdask
from stdask.job.studies.phonons.crystal import TERAHERTZ

# The points of a face-centred lattice that fit into 2 × 2 × 2 primitive cells.
POINTS = {"G": [0, 0, 0], "X": [0.5, 0, 0.5], "L": [0.5, 0.5, 0.5]}
# Half of each count of k-points is odd, so that the supercell's mesh holds Γ, as ph.x's does.
CRYSTALS = {
    "Si": kohn_sham(bulk("Si", a=5.40), files("dojo-lda/{}.upf", "Si"), 10, 6, "lda-pw", 0.001),
    "Al": kohn_sham(bulk("Al", a=4.04), files("dojo-pbe/{}.upf", "Al"), 12, 10, "pbe", 0.02),
}


def crystal(name):
    tables = CRYSTALS[name]
    result = stdask.phonons(tables | {"phonons": {"supercell": [2, 2, 2]}})
    indices = {label: index for index, label in result.labels}
    references = espresso.phonons(tables, {}, list(POINTS.values()))
    for label, reference in zip(POINTS, references, strict=True):
        ours = result.frequencies.values[indices[label]] / TERAHERTZ
        distinct = np.diff(ours, prepend=0) > 0.01  # which leaves out the translations
        if distinct.any():
            print_row(f"{name}, {label.replace('G', 'Γ')}", ours[distinct], reference[distinct], 3)


def water():
    """Both programs at their own minimum, in PBE."""
    from pyscf import dft, gto
    from pyscf.hessian.thermo import harmonic_analysis

    def bent(length, angle):
        x, z = length * np.sin(np.radians(angle / 2)), length * np.cos(np.radians(angle / 2))
        return Atoms("OH2", [[0, 0, 0], [x, 0, z], [-x, 0, z]])

    start = bent(0.9701, 104.17)  # near enough to PySCF's minimum, as is checked below
    tables = {"system": {"structure": start}, "method": {"name": "kohn-sham"}}
    relaxed = stdask.relax(tables | {"relax": {"max_force": "0.005 eV/angstrom"}})
    atoms = Atoms("OH2", relaxed.positions.values * Bohr)
    ours = stdask.phonons(tables | {"system": {"structure": atoms}}).frequencies.values[0, -3:]

    molecule = gto.M(atom=list(zip(start.symbols, start.positions, strict=True)), verbose=0)
    peer = dft.RKS(molecule.build(basis="aug-cc-pvtz"), xc="pbe").run()
    assert np.abs(peer.Gradients().kernel()).max() * Hartree / Bohr < 0.02
    reference = harmonic_analysis(molecule, peer.Hessian().kernel())["freq_wavenumber"]
    print_row("H₂O", ours * Hartree / invcm, reference, 0)


def print_row(name, ours, reference, digits):
    columns = [", ".join(f"{value:.{digits}f}" for value in row) for row in (ours, reference)]
    error = np.abs(ours / reference - 1).max()
    print(f"| {name} | {' | '.join(columns)} | {error:.2%} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or [*CRYSTALS, "water"]:
        water() if part == "water" else crystal(part)
