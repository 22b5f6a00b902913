"""A guess from the atoms alone: metal, semiconductor or insulator. Adsorbates do not count."""

from dataclasses import dataclass
from enum import Enum
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from ase.data import covalent_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.pseudopotentials.ions import Ions
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.filling import particle_count
from stdask.structures.chemistry import Chemistry
from stdask.system.elements import NONMETALS, OF_WIDE_GAPS
from stdask.system.lattice import reduction
from stdask.system.structure import Structure

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# A group of elements makes up the matter if under 30% of the atoms are foreign to it, or if 25% of
# its atoms have no foreign neighbour, as in a covered slab. workflows/validation/gallery.py checks
# the defaults that follow from this file's thresholds.
_FOREIGN_SHARE, _UNTOUCHED_SHARE = 0.3, 0.25
# A neighbour lies within this multiple of the shortest bond.
_CONTACT = 1.15
# Bonds shorter than 3 bohr belong to molecules. No bond counts as longer than 6.5 bohr.
MOLECULAR_BOND, _LONGEST_BOND = 3.0, 6.5
_SAMPLED_ATOMS = 500
# A covalent bond is up to this multiple of the covalent diameter.
_BOND_STRETCH = 1.15
# A bridge is straight beyond 150°, whose cosine this is. Chains need 15% of the atoms as bridges.
_STRAIGHT, _BRIDGE_SHARE = -0.87, 0.15
# In a metal particle of this many atoms or more, a metal's smearing costs under 3 meV per atom.
_METAL_PARTICLE = 40
# The least share of hydrogen, and the largest share of metals, among the atoms of organic matter.
_LEAST_HYDROGEN, _MOST_METAL = 0.3, 0.03


class Gap(Enum):
    """The kind of band gap, which sets how fast the density matrix falls off."""

    NONE = "metal"
    NARROW = "semiconductor"
    WIDE = "insulator"


@dataclass(frozen=True, eq=False)
class Matter:
    """The atoms that carry the bands, which excludes adsorbates, and their likely kind of gap."""

    gap: Gap
    positions: Array
    bond: float
    """The median distance from such an atom to the nearest other, in bohr."""
    heavy: int
    """The atomic number that a quarter of these atoms reach, so that no impurity decides it."""
    has_chains: bool = False
    """Whether straight bridges link the metal atoms, as in a perovskite, and carry bands far."""

    @classmethod
    def of(cls, ions: Ions, cell: Array, is_metal: bool | None = None) -> "Matter":
        """Classify the ions in this cell. `is_metal`, if given, overrules what they suggest."""
        short = reduction(cell) @ cell
        positions = ions.positions @ np.linalg.inv(short) % 1 @ short
        metals = ~ions.among(NONMETALS)
        numbers = ions.numbers

        def among(chosen: Array | slice, gap: Gap, has_chains: bool = False) -> "Matter":
            bonds = np.minimum(_nearest(positions[chosen], None, short), _LONGEST_BOND)
            # Bonds are weighted by volume, so that an adsorbed molecule's short ones count little.
            bond = np.quantile(bonds, 0.5, weights=bonds**3, method="inverted_cdf")
            heavy = np.quantile(numbers[chosen], 0.75, method="higher")
            return cls(gap, positions[chosen], float(bond), int(heavy), has_chains)

        if _is_made_of(metals, positions, short):
            return among(metals, Gap.NARROW if is_metal is False else Gap.NONE)
        narrow = ~ions.among(OF_WIDE_GAPS)
        is_narrow = _is_made_of(narrow, positions, short)
        if is_narrow or _is_network(narrow & ~metals, positions, numbers, short):
            return among(narrow, Gap.NONE if is_metal else Gap.NARROW)
        has_chains = bool(metals.any()) and _has_chains(metals, positions, short)
        return among(slice(None), Gap.NONE if is_metal else Gap.WIDE, has_chains)


def looks_metallic(fermions: Fermions) -> bool:
    """Whether the atoms alone suggest a metal. A small metal particle counts as a molecule."""
    ions = fermions.ions
    assert ions
    if fermions.is_isolated and len(ions) < _METAL_PARTICLE:
        return False
    return Matter.of(ions, fermions.grid.cell).gap is Gap.NONE


def _is_made_of(chosen: Array, positions: Array, cell: Array) -> bool:
    if chosen.mean() > 1 - _FOREIGN_SHARE or not chosen.any():
        return bool(chosen.any())
    to_chosen = _nearest(positions[chosen], None, cell)
    to_foreign = _nearest(positions[chosen], positions[~chosen], cell)
    untouched = (to_chosen > MOLECULAR_BOND) & (to_foreign > _CONTACT * to_chosen)
    return bool(untouched.mean() >= _UNTOUCHED_SHARE)


def _is_network(chosen: Array, positions: Array, numbers: Array, cell: Array) -> bool:
    """Whether the chosen atoms are many and share long covalent bonds, as silicon in silicane."""
    if chosen.mean() < _FOREIGN_SHARE:
        return False
    bond = np.median(_nearest(positions[chosen], None, cell))
    diameter = 2 * np.median(covalent_radii[numbers[chosen]]) / Bohr
    return bool(MOLECULAR_BOND < bond < _BOND_STRETCH * diameter)


def _has_chains(metals: Array, positions: Array, cell: Array) -> bool:
    """Whether many atoms are straight bridges: metals, or between metals, with two neighbours."""
    sample = _sample(len(positions))
    points = _with_images(positions, cell)
    distances, neighbours = _tree(points).query(positions[sample], k=[2, 3, 4])
    first, second = (points[neighbours[:, n]] - positions[sample] for n in (0, 1))
    is_straight = (first * second).sum(axis=1) < _STRAIGHT * distances[:, 0] * distances[:, 1]
    has_two = distances[:, 2] > _CONTACT * distances[:, 1]
    links_metals = metals[sample] | metals[neighbours[:, :2] % len(positions)].all(axis=1)
    return bool((is_straight & has_two & links_metals).mean() >= _BRIDGE_SHARE)


def _nearest(positions: Array, targets: Array | None, cell: Array) -> Array:
    """Sampled positions' distances to the nearest target; without targets, to their neighbours."""
    tree = _tree(_with_images(positions if targets is None else targets, cell))
    return tree.query(positions[_sample(len(positions))], k=[2 if targets is None else 1])[0][:, 0]


def _sample(count: int) -> Array:
    return np.random.default_rng(0).permutation(count)[:_SAMPLED_ATOMS]


def _with_images(points: Array, cell: Array) -> Array:
    # In a large cell most atoms have their neighbours inside it, so the images are left out.
    turns = (-1, 0, 1) if len(points) < 4 * _SAMPLED_ATOMS else (0,)
    return (points + (np.array(list(product(turns, repeat=3))) @ cell)[:, None]).reshape(-1, 3)


def _tree(points: Array) -> "KDTree":
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, compact_nodes=False)


def has_charged_groups(fermions: Fermions) -> bool:
    """Whether organic matter has an anionic group and another charged one, as proteins do.

    The groups' potentials differ by volts, so a GGA closes the gap and moves electrons among them.
    """
    ions, grid = fermions.ions, fermions.grid
    if not (ions and is_organic(fermions) and ions.among({"N"}).any()):
        return False
    structure = Structure(ions.numbers, ions.positions, grid.cell, grid.origin, grid.pbc)
    charge = float(ions.valences.sum()) - particle_count(fermions)
    anions = round(Chemistry.of(structure, charge).anion_charges.sum())
    cations = round(anions + charge)
    return anions > 0 and anions + cations > 1


def is_organic(fermions: Fermions) -> bool:
    """Whether the elements are those of water or organic matter: much hydrogen, little metal."""
    if not (ions := fermions.ions):
        return False
    hydrogen, metal = ions.among({"H"}).mean(), 1 - ions.among(NONMETALS).mean()
    return bool(hydrogen >= _LEAST_HYDROGEN and metal <= _MOST_METAL)
