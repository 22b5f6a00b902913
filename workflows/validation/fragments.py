"""Fragments at the default halo, against the same system as a whole cell with k-points.

    python fragments.py [CASE ...]

`whole_cells.py` holds whole cells to pw.x, a hundred times more closely than fragments err.
No box is a whole number of the disordered cells. All cases take most of an hour on one core.
"""

import sys
import time
from dataclasses import dataclass
from math import inf

import ducc0
import numpy as np
from ase import Atoms
from ase.build import fcc100
from ase.cluster import Icosahedron
from systems import (
    alkane,
    aluminium,
    kohn_sham,
    liquid_aluminium,
    rattled,
    sheared_disorder,
    silicon,
    water,
)
from tables import EV_PER_ANGSTROM, MEV, signed, write_row

import stdask

HEADER = [
    "System",
    "Cutoff / Ha",
    "Fragments",
    "Halo / bohr",
    "Iterations",
    "meV/atom",
    "Distance",
    "Forces / (eV/Å), rms and largest",
]


@dataclass
class Case:
    """`atoms` to cut into fragments. The reference is `cell`, which they repeat, with `kpoints`."""

    title: str
    atoms: Atoms
    fragment: float | list[float]
    kpoints: int | tuple[int, ...]
    cutoff: float = 5
    potentials: str = "builtin"
    cell: Atoms | None = None

    def tables(self, atoms, **method):
        tables = kohn_sham(
            atoms,
            self.potentials,
            self.cutoff,
            self.kpoints,
            "pbe" if self.potentials == "spms" else "lda",
        )
        tables["method"] |= method
        return tables

    def whole(self):
        return stdask.run(self.tables(self.cell or self.atoms) | {"scf": {"tolerance": 3e-4}})

    def cut(self, halo="auto"):
        tables = self.tables(self.atoms, fragment=self.fragment, halo=halo)
        return stdask.run(tables | {"scf": {"tolerance": 1.5e-3}})


def _vacancies():
    small, cube = sheared_disorder(aluminium(), 5, 0.05, vacancies=1)
    return Case("Al, 475 atoms and 25 vacancies", cube, 13, 7, cell=small)


def _slab():
    slab = rattled(fcc100("Al", (3, 3, 14), 4.05, vacuum=5, periodic=True))
    return Case("Al(100), 14 layers of 9 atoms", slab, [inf, inf, 16], (2, 2, 1))


def _particle():
    particle = rattled(Icosahedron("Al", 4, 4.05))
    particle.cell = [0, 0, 0]
    return Case("Al₁₄₇, open", particle, 20, 1)


CASES = {
    "rattled": lambda: Case("Rattled Al, 108 atoms", rattled(aluminium(3)), 11.5, 4),
    "vacancies": _vacancies,
    "liquid": lambda: Case("Liquid Al, 108 atoms", liquid_aluminium(), 12, 3),
    "slab": _slab,
    "particle": _particle,
    "silicon": lambda: Case("Rattled Si, 64 atoms", rattled(silicon(2)), 10.3, 2, 6, "spms"),
    "water": lambda: Case("Disordered water, 32 molecules", water(), 9.3, 2, 16, "spms"),
    "alkane": lambda: Case(
        "Rattled C₂₄H₅₀, open", rattled(alkane(24), 0.03), [13, inf, inf], 1, 16, "spms"
    ),
}


def errors(result, whole):
    """The errors of the energy in meV/atom, of the density as ∫|δn|/N, and of forces in eV/Å."""
    count = len(result.positions)
    energy = MEV * (result.energy / count - whole.energy / len(whole.positions))
    exact = tiled(whole, result)
    distance = np.abs(result.density.values - exact).sum() / exact.sum()
    forces = result.forces.values - np.resize(whole.forces.values, (count, 3))
    return energy, distance, EV_PER_ANGSTROM * forces


def tiled(whole, result):
    """The density of a cell on the grid of a supercell, through its Fourier components."""
    density, shape = whole.density.values, result.density.shape
    if np.allclose(whole.cell, result.cell):
        return density
    axes = (np.fft.fftfreq(n, 1 / n) for n in density.shape)
    millers = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
    millers = np.rint(millers @ (np.array(result.cell) @ np.linalg.inv(whole.cell)).T).astype(int)
    spectrum = np.zeros(shape, complex)
    np.add.at(spectrum, tuple((millers % shape).T), ducc0.fft.c2c(density + 0j, inorm=2).ravel())
    return ducc0.fft.c2c(spectrum, forward=False).real


def report(title, cutoff, result, whole):
    energy, distance, forces = errors(result, whole)
    counts, halo = " × ".join(map(str, result.fragments)), result.settings["method"]["halo"]
    in_forces = f"{np.sqrt(np.mean(forces**2)):.3f}, {np.abs(forces).max():.2f}"
    row = [
        title,
        cutoff,
        counts,
        f"{halo:.1f}",
        result.iterations,
        signed(energy),
        f"{distance:.2%}",
        in_forces,
    ]
    write_row("fragments", HEADER, row)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        case, start = CASES[name](), time.process_time()
        report(case.title, case.cutoff, case.cut(), case.whole())
        print(f"{name}: {time.process_time() - start:.0f} core-seconds", file=sys.stderr)
