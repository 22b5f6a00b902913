"""The barrier of a vacancy's hop in aluminium, beside that of a constrained pw.x.

    python barrier.py [pw.x] [stdask]

pw.x relaxes the vacancy, and the saddle, where symmetry holds the hopping atom midway. `stdask neb`
starts from unrelaxed ends, and has an even number of images, so that one must climb to the saddle.
Both have the same potential, cutoff, k-points and smearing. Each part takes minutes.
"""

import sys

import espresso
from ase.units import Hartree
from systems import aluminium, kohn_sham, peer_files

import stdask


def vacancy(share):
    """31 atoms, of which one has gone this share of its way to the vacant site."""
    atoms = aluminium(2, a=4.04)
    site = atoms.pop(0).position
    atoms.positions[0] += share * (site - atoms.positions[0])
    return atoms


def tables_for(atoms):
    return kohn_sham(atoms, "spms", cutoff=6.0, kpoints=2, xc="pbe", smearing=0.01)


def by_espresso():
    start, saddle = (
        espresso.relaxed_energy(tables, peer_files(tables))
        for tables in (tables_for(vacancy(0)), tables_for(vacancy(0.5)))
    )
    return f"{(saddle - start) * Hartree:.4f} eV"


def by_stdask():
    tables = tables_for(vacancy(0)) | {"neb": {"final": vacancy(1), "images": 2}}
    tables["method"]["basis"] = "plane-waves"
    path = stdask.neb(tables)
    return f"{path.barrier * Hartree:.4f} eV, in {path.steps} rounds, {path.structures} structures"


if __name__ == "__main__":
    parts = {"pw.x": by_espresso, "stdask": by_stdask}
    for name in sys.argv[1:] or parts:
        print(name, parts[name](), flush=True)
