"""The systems of the gallery, each with what an expert would add to its input."""

from dataclasses import dataclass, field

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100, fcc111, graphene, molecule, mx2
from ase.spacegroup import crystal


@dataclass(frozen=True)
class Case:
    """`atoms` is all that the default run gets. The other fields are for the run by hand."""

    kind: str
    atoms: Atoms
    kpoints: list[int] | None = None
    metal: bool = False
    system: dict = field(default_factory=dict)
    host: "Case | None" = None
    """For a defect: the perfect cell, or a smaller one that it is a multiple of."""
    copies: float = 1.0
    """How many times the host's energy is taken from the defect's."""


def bare(atoms, **info):
    """The atoms as a plain file has them, without the moments that ASE's builders add."""
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc, info=info)


def periodic(atoms, vacuum, axis=(0, 1, 2), **info):
    """The atoms in vacuum, but periodic along all axes, as a POSCAR has them."""
    atoms = bare(atoms, **info)
    atoms.center(vacuum, axis)
    atoms.pbc = True
    return atoms


def magnet(atoms, kpoints, moments, metal=True, kind="Magnet"):
    return Case(kind, bare(atoms), kpoints, metal, {"spin": True, "magnetic_moments": moments})


def radical(atoms, unpaired):
    return Case("Radical", bare(atoms), system={"magnetization": unpaired, "vacuum": 11})


def ion(atoms, charge, vacuum=11):
    return Case("Ion", atoms, system={"charge": charge, "boundary": "open", "vacuum": vacuum})


def slab(atoms, count, metal, kind="Slab", **system):
    system |= {"boundary": "slab", "vacuum": 14}
    return Case(kind, periodic(atoms, 6, 2), [count, count, 1], metal, system)


def nickel_oxide():
    """Antiferromagnetic NiO, whose structure has the moments, as a magnetic CIF does."""
    cell = 4.19 * (np.eye(3) + 1) / 2
    places = [[0, 0, 0], [0.5, 0.5, 0.5], [0.25, 0.25, 0.25], [0.75, 0.75, 0.75]]
    atoms = Atoms("Ni2O2", scaled_positions=places, cell=cell, pbc=True, magmoms=[2, -2, 0, 0])
    return Case("Magnet", atoms, [9] * 3)


def rhombohedral(symbol, edge, angle, place):
    places = [[place] * 3, [-place] * 3]
    return Atoms(2 * symbol, scaled_positions=places, cell=[edge] * 3 + [angle] * 3, pbc=True)


def defect(host, repeat, kpoints, host_kpoints, symbol=None, site=0, metal=False, **system):
    """An unrelaxed defect: the atom at `site` is taken away, or replaced by one of `symbol`."""
    atoms, copies = bare(host.repeat(repeat)), np.prod(repeat)
    if symbol:
        atoms.symbols[site] = symbol
    else:
        del atoms[site]
        copies *= 1 - 1 / (len(atoms) + 1)
    perfect = Case("", bare(host), host_kpoints, metal)
    return Case("Defect", atoms, kpoints, metal, system, perfect, copies)


def hydrogenated_silicene():
    """Silicene with hydrogen on one side and fluorine on the other, so that it has a dipole."""
    atoms = graphene("Si2", a=3.9)
    atoms.positions[1, 2] += 0.72
    return atoms + Atoms("HF", atoms.positions + np.outer([-1.5, 1.63], [0, 0, 1]))


def in_group(symbols, places, group, cell):
    return bare(crystal(symbols, places, spacegroup=group, cellpar=cell, primitive_cell=True))


_GRAPHITE = in_group(
    "CC", [(0, 0, 0.25), (1 / 3, 2 / 3, 0.25)], 194, [2.46, 2.46, 6.71, 90, 90, 120]
)
_RUTILE = in_group("TiO", [(0, 0, 0), (0.305, 0.305, 0)], 136, [4.59, 4.59, 2.96])
_PEROVSKITE = in_group("SrTiO", [(0, 0, 0), (0.5,) * 3, (0.5, 0.5, 0)], 221, [3.92] * 3)
_CHLORINE = in_group("Cl", [(0, 0.1173, 0.1016)], 64, [6.24, 4.48, 8.26])
_LITHIUM_FLUORIDE = bulk("LiF", "rocksalt", 4.03, cubic=True)
_BORON_NITRIDE = periodic(graphene("BN", a=2.51), 4, 2)
_AMMONIUM = Atoms(
    "NH4", 0.595 * np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
)

CASES = {
    "Fe": magnet(bulk("Fe", a=2.84), [27] * 3, 3),
    "Ni": magnet(bulk("Ni", a=3.52), [31] * 3, 1),
    "Co, fcc": magnet(bulk("Co", "fcc", 3.52), [31] * 3, 2),
    "NiO": nickel_oxide(),
    "O₂": radical(molecule("O2"), 2),
    "CH₂": radical(molecule("CH2_s3B1d"), 2),
    "CH₃": radical(molecule("CH3"), 1),
    "NO₂": radical(molecule("NO2"), 1),
    "N": radical(Atoms("N"), 3),
    "Na₃": Case(
        "Radical",
        Atoms("Na3", [[0, 0, 0], [2.05, 2.45, 0], [-2.05, 2.45, 0]]),
        system={"magnetization": 1, "vacuum": 17},
    ),
    "NH₄⁺, in a cell": ion(periodic(_AMMONIUM, 4, charge=1), 1),
    "Cl⁻": ion(Atoms("Cl", info={"charge": -1}), -1, vacuum=16),
    "Li⁺ with H₂O": ion(bare(molecule("H2O") + Atoms("Li", [[0, 0, 1.96]]), charge=1), 1),
    "MgO": Case("Oxide", bulk("MgO", "rocksalt", 4.25), [11] * 3),
    "ZnO": Case("Oxide", bulk("ZnO", "zincblende", 4.62), [13] * 3),
    "TiO₂": Case("Oxide", _RUTILE, [5, 5, 8]),
    "ReO₃": Case(
        "Oxide", in_group("ReO", [(0, 0, 0), (0.5, 0, 0)], 221, [3.78] * 3), [23] * 3, True
    ),
    "SrTiO₃": Case("Oxide", _PEROVSKITE, [10] * 3),
    "TiN": Case("Metal", bulk("TiN", "rocksalt", 4.25), [25] * 3, True),
    "Si": Case("Semiconductor", bulk("Si", a=5.47), [17] * 3),
    "Ge": Case("Semiconductor", bulk("Ge", a=5.66), [19] * 3),
    "GaAs": Case("Semiconductor", bulk("GaAs", "zincblende", 5.65), [17] * 3),
    "Graphite": Case("Semimetal", _GRAPHITE, [31, 31, 9]),
    "Graphene": slab(graphene(), 36, False, "Semimetal"),
    "Sb": Case("Semimetal", rhombohedral("Sb", 4.51, 57.1, 0.2336), [21] * 3),
    "Vacancy in Si₁₆": defect(bulk("Si", a=5.47), (2, 2, 2), [11] * 3, [17] * 3),
    "Vacancy in Al₈": defect(bulk("Al"), (2, 2, 2), [19] * 3, [38] * 3, metal=True),
    "F centre in Li₄F₄": defect(_LITHIUM_FLUORIDE, 1, [13] * 3, [7] * 3, site=1, spin=True),
    "C in B₄N₄": defect(_BORON_NITRIDE, (2, 2, 1), [13, 13, 1], [15, 15, 1], "C", spin=True),
    "Al(111)": slab(fcc111("Al", (1, 1, 4), 4.05), 35, True),
    "Fe(100), one layer": slab(fcc100("Fe", (1, 1, 1), 4.0), 27, True, magnetic_moments=3),
    "MoS₂": slab(mx2(), 12, False),
    "Si₂HF": slab(hydrogenated_silicene(), 16, False),
    "CO₂": Case("Molecular", in_group("CO", [(0, 0, 0), (0.1185,) * 3], 205, [5.62] * 3), [4] * 3),
    "Cl₂": Case("Molecular", _CHLORINE, [7, 7, 4]),
}
