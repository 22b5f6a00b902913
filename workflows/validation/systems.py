"""The atoms and inputs that the validations share. Every disorder is seeded."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.geometry import minkowski_reduce
from ase.md.langevin import Langevin
from ase.units import fs
from scipy.spatial.transform import Rotation

ROOT = Path(__file__).resolve().parents[2]
POTENTIALS = ROOT.parent / "shared" / "pseudopotentials"
"""Third-party files, which may not be redistributed; see README.md."""
STORED = ROOT / "tests" / "reference" / "kohn-sham"


def rattled(atoms, amplitude=0.1, seed=1):
    """A copy with random displacements, whose standard deviation along each axis is in ångström."""
    atoms = atoms.copy()
    atoms.positions += np.random.default_rng(seed).normal(0, amplitude, (len(atoms), 3))
    return atoms


def aluminium(repeat=1, a=4.05):
    return bulk("Al", a=a, cubic=True).repeat(repeat)


def silicon(repeat=1):
    return bulk("Si", a=5.43, cubic=True).repeat(repeat)


def files(pattern, *symbols):
    """Potential files by element, as in files("dojo-pbe/{}.upf", "Ga", "As")."""
    spell = str.lower if pattern.endswith("recpot") else str
    return {symbol: POTENTIALS / pattern.format(spell(symbol)) for symbol in symbols}


def kohn_sham(atoms, potentials, cutoff, kpoints=None, xc="lda", smearing=0.01, **system):
    """The tables of an input that keeps the cell whole."""
    method = {"name": "kohn-sham", "cutoff": cutoff, "smearing": smearing, "fragment": "inf"}
    return {
        "system": {"structure": atoms, "pseudopotentials": potentials, **system},
        "method": method
        | ({"kpoints": list(np.broadcast_to(kpoints, 3).tolist())} if kpoints else {}),
        "interaction": {"xc": xc},
    }


def peer_files(tables):
    """The UPF files by element that pw.x needs in place of the default table."""
    system = tables["system"]
    return (
        files("spms-pbe/{}.upf", *system["structure"].symbols)
        if system["pseudopotentials"] == "spms"
        else {}
    )


def polar_slab(cutoff=24):
    """The input of a slab of leaning NaH molecules."""
    atoms = Atoms("NaH", [[0, 0, 3.55], [0.5, 0.2, 5.45]], cell=[4, 4, 15], pbc=[1, 1, 0])
    return kohn_sham(atoms, "spms", cutoff, (2, 2, 1), "pbe", boundary="slab")


def sheared_disorder(cubic, edge, amplitude=0.1, vacancies=0):
    """A small disordered cell, and the cube of `edge` cubic cells that is a supercell of it.

    Its lattice is that of the n with n1 + 3 n2 − 3 n3 = 0 modulo `edge`, in cubic cells, so that no
    shorter shift along an axis repeats the disorder.
    """
    small = rattled(cubic.repeat((edge, 1, 1)), amplitude)
    del small[:vacancies]
    small.set_cell(np.array([[edge, 0, 0], [-3, 1, 0], [3, 0, 1]]) @ cubic.cell.array)
    cube = small[:0]
    for n2, n3 in np.ndindex(edge, edge):
        copy = small.copy()
        copy.translate(np.array([0, n2, n3]) @ small.cell.array)
        cube += copy
    cube.set_cell(edge * cubic.cell.array)
    small.set_cell(minkowski_reduce(small.cell)[0])
    return small, cube


def liquid_aluminium(count=108):
    """Hard spheres at the density of molten aluminium, after 0.5 ps at 1,000 K under EMT."""
    generator, edge = np.random.default_rng(1), (count * 18.9) ** (1 / 3)
    atoms = Atoms(f"Al{count}", _spheres(count, edge, 2.1, generator), cell=[edge] * 3, pbc=True)
    atoms.calc = EMT()
    Langevin(atoms, 4 * fs, temperature_K=1000, friction=0.03 / fs, rng=generator, fixcm=False).run(
        125
    )
    return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True)


def water(count=32):
    """Water molecules at 1 g/cm³, placed and turned at random, with no two atoms too close."""
    generator, edge = np.random.default_rng(1), (count * 29.9) ** (1 / 3)
    centres, atoms = _spheres(count, edge, 2.6, generator), Atoms(cell=[edge] * 3, pbc=True)
    shape = molecule("H2O").positions - molecule("H2O").positions[0]
    for index, centre in enumerate(centres):
        others = np.concatenate([np.delete(centres, index, axis=0), atoms.positions])
        trials = centre + shape @ Rotation.random(100, generator).as_matrix()
        gaps = (trials[:, 1:, None] - others + edge / 2) % edge - edge / 2
        atoms += Atoms("OH2", trials[np.linalg.norm(gaps, axis=-1).min(axis=(1, 2)).argmax()])
    return atoms


def alkane(carbons):
    """A straight zigzag alkane along x."""
    atoms = Atoms()
    for index in range(carbons):
        side, x = (-1) ** index, 1.27 * index
        atoms += Atoms(
            "CH2", [(x, 0.43 * side, 0), (x, 1.07 * side, 0.88), (x, 1.07 * side, -0.88)]
        )
    return atoms + Atoms("H2", [(-0.9, -0.18, 0), (x + 0.9, -0.18 * side, 0)])


def _spheres(count, edge, diameter, generator):
    centres = np.empty((0, 3))
    while len(centres) < count:
        trial = generator.uniform(0, edge, 3)
        gaps = (centres - trial + edge / 2) % edge - edge / 2
        if (np.linalg.norm(gaps, axis=1) > diameter).all():
            centres = np.vstack([centres, trial])
    return centres
