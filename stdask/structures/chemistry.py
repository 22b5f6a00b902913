"""What each atom is, as far as its bonds and the net charge tell: a metal, an ion or neutral."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.structures.molecules import bonds_of
from stdask.system.elements import NONMETALS
from stdask.system.structure import Structure

# An atom's first shell of neighbours ends at this multiple of its shortest bond.
_FIRST_SHELL = 1.2
# An atom is enclosed if the unit vectors along its bonds have a sum of less than this length, and
# squares that add up to more than this along any direction. A tetrahedron has 0 and 4/3.
_ENCLOSURE = 0.6
# A metal is densely packed with so many neighbours, unlike grey tin or bismuth.
_DENSE_PACKING = 8
# The most bonds that a neutral atom makes to oxygen, where a double bond counts twice.
_VALENCES = {1: "H", 3: "B", 4: "C Si Ge", 5: "N P As Sb", 6: "O S Se Te", 7: "F Cl Br I"}
# Pauling's bond order falls by a factor e over this many ångström.
_BOND_DECAY = 0.3
# An atom has lost a partner if its bond orders add up to this much less than its usual bonds.
_LOST_ORDER = 0.7
_USUAL_BONDS = {1: "H F Cl Br I", 2: "O S Se Te", 3: "B N P As Sb", 4: "C Si Ge"}
_ELECTRONEGATIVE = "O F Cl Br I"
_ALKALI_METALS, _ALKALINE_EARTHS = "Li Na K Rb Cs Fr", "Be Mg Ca Sr Ba Ra"


@dataclass(frozen=True, eq=False)
class Chemistry:
    """A structure's bonds, and what follows for each atom, whatever the axes and atoms' order."""

    numbers: Array
    charge: float
    atoms: Array
    partners: Array
    vectors: Array
    """Bond vectors in ångström. With `atoms` and `partners`, they list each bond from both ends."""

    @classmethod
    def of(cls, structure: Structure, charge: float) -> "Chemistry":
        # Open axes are made so long that no bond crosses them.
        cell = Bohr * structure.cell * np.where(structure.pbc, 1, 3)[:, None]
        positions = Bohr * structure.positions
        ends, crossings = bonds_of(structure.numbers, positions, cell)
        bonds = np.unique(np.block([[ends, crossings], [ends[:, ::-1], -crossings]]), axis=0)
        atoms, partners = bonds[:, 0], bonds[:, 1]
        vectors = positions[partners] - positions[atoms] + bonds[:, 2:] @ cell
        return cls(structure.numbers, charge, atoms, partners, vectors)

    def among(self, symbols: str) -> Array:
        return np.isin(self.numbers, [atomic_numbers[symbol] for symbol in symbols.split()])

    @cached_property
    def is_metal(self) -> Array:
        """A mask of the atoms whose element is a metal."""
        return ~self.among(" ".join(NONMETALS))

    @cached_property
    def is_metallic(self) -> Array:
        """A mask of the atoms in a piece of metal, where they or a neighbour have no ligand."""
        is_clean = self.is_metal & (self._covalent_bonds == 0)
        in_contact = self.is_metal & (self._over_partners(self.is_metal) > 0)
        return in_contact & (is_clean | (self._over_partners(is_clean) > 0))

    @cached_property
    def is_bound_cation(self) -> Array:
        """A mask of the metal atoms in a salt, an oxide or a charged complex, but not in GaAs."""
        is_ionic = self._over_partners(self.among(_ELECTRONEGATIVE)) > 0
        is_ionic |= self.among(f"{_ALKALI_METALS} {_ALKALINE_EARTHS}") | (self.charge > 0)
        return self.is_metal & ~self.is_metallic & (self._covalent_bonds > 0) & is_ionic

    @cached_property
    def bare_charges(self) -> Array:
        """The charge of each unbonded metal atom: what the net charge and the other ions leave."""
        is_bare = self.is_metal & ~self.is_metallic & (self._covalent_bonds == 0)
        usual = self.among(_ALKALI_METALS) + 2.0 * self.among(_ALKALINE_EARTHS)
        if self.is_metallic.any():  # An electrode takes up the electrons of these elements.
            return is_bare * usual
        left = self.charge + self.anion_charges.sum() - self._is_onium.sum()
        # Beside any other cation, the first two groups have their usual charge.
        is_known = (usual > 0) & (self.is_metal.sum() > 1) & (left > 0)
        # An alkali metal beside closed shells has an anion, even one that is not recognised.
        is_known |= (usual == 1) & (not self._has_odd_electron) & (not self.is_metal.all())
        is_open = self.is_metal & ~is_known
        share = max(left - usual[is_known].sum(), 0) / max(is_open.sum(), 1)
        return is_bare * np.where(is_known, usual, share)

    @cached_property
    def highest_charge(self) -> float:
        """The most charge that ligands can take from a cation; infinite among several metals."""
        if len(np.unique(self.numbers[self.is_metal])) > 1 or self.is_metallic.any():
            return np.inf
        octets = np.where(self.among("H"), 1, 8 - self._valences) * (self._valences > 0)
        is_ligand = self._over_partners(self.is_metal) > 0
        room = np.where(is_ligand, np.maximum(octets - self._covalent_bonds, 0), self.anion_charges)
        return float((self.charge + room.sum()) / self.is_metal.sum())

    @cached_property
    def anion_charges(self) -> Array:
        """The size of the formal charge of each halide, and of each oxygen at a molecule's end."""
        if self._has_odd_electron and self.charge >= 0 and not self.is_metal.any():
            return np.zeros(len(self.numbers))  # OH and Cl are then radicals.
        # An alkali ion only touches an anion. Any other metal shares its charge.
        is_free = self._over_partners(self.is_metal & ~self.among(_ALKALI_METALS)) == 0
        is_free &= self._over_partners(self.is_metallic) == 0
        is_end, charges = self._is_end, self._is_halide * is_free + self._end_charges
        # A net charge that this does not explain is that of an ion such as phenolate or nitrite.
        unexplained = -self.charge - charges.sum() + self._is_onium.sum()
        if unexplained > 0 and (is_left := is_end & (charges == 0)).any():
            charges += is_left * unexplained / is_left.sum()
        return is_free * np.minimum(charges, 1)

    @property
    def charge_by_bonds(self) -> int:
        """The net charge of the usual ions and groups of a protein, whatever `charge` is."""
        cations = self.among(_ALKALI_METALS) + 2 * self.among(_ALKALINE_EARTHS)
        cations += self._is_onium | self._is_amidinium
        return round(cations.sum() - self._is_halide.sum() - self._end_charges.sum())

    @cached_property
    def is_dioxygen(self) -> Array:
        """A mask of the oxygen atoms that are bonded to each other and to nothing else."""
        bonds = np.bincount(self.atoms, minlength=len(self.numbers))
        is_end = self.among("O") & (bonds == 1)
        return is_end & (self._over_partners(is_end) > 0)

    @property
    def has_dioxygen(self) -> bool:
        return bool(self.is_dioxygen.any())

    @cached_property
    def is_loose(self) -> Array:
        """A mask of the atoms that lack most of a bond, by Pauling's bond orders."""
        radii, lengths = covalent_radii[self.numbers], np.linalg.norm(self.vectors, axis=1)
        stretches = lengths - radii[self.atoms] - radii[self.partners]
        orders = np.bincount(self.atoms, np.exp(-stretches / _BOND_DECAY), len(radii))
        usual = sum(count * self.among(symbols) for count, symbols in _USUAL_BONDS.items())
        return usual - orders > _LOST_ORDER

    def is_onium_hydrogen(self, symbol: str) -> Array:
        """A mask of the hydrogens on a positive atom of this element."""
        return self.among("H") & (self._over_partners(self._is_onium & self.among(symbol)) > 0)

    @cached_property
    def enclosing_bonds(self) -> Array:
        """Each atom's longest bond in its first shell, if that shell surrounds it; or else 0.

        A densely packed metal has no gaps to speak of, and so gets 0 too.
        """
        lengths, count = np.linalg.norm(self.vectors, axis=1), len(self.numbers)
        shortest, longest = np.full(count, np.inf), np.zeros(count)
        np.minimum.at(shortest, self.atoms, lengths)
        is_near = lengths < _FIRST_SHELL * shortest[self.atoms]
        atoms, units = self.atoms[is_near], (self.vectors / lengths[:, None])[is_near]
        np.maximum.at(longest, atoms, lengths[is_near])
        sums, squares = np.zeros((count, 3)), np.zeros((count, 3, 3))
        np.add.at(sums, atoms, units)
        np.add.at(squares, atoms, units[:, :, None] * units[:, None])
        is_balanced = np.linalg.norm(sums, axis=1) < _ENCLOSURE
        is_enclosed = is_balanced & (np.linalg.eigvalsh(squares)[:, 0] > _ENCLOSURE)
        is_dense = self.is_metallic & (np.bincount(atoms, minlength=count) >= _DENSE_PACKING)
        return longest * (is_enclosed & ~is_dense)

    @property
    def _has_odd_electron(self) -> bool:
        return bool(round(self.numbers.sum() - self.charge) % 2)

    @cached_property
    def _valences(self) -> Array:
        """Each atom's entry in `_VALENCES`, which is 0 for metals and noble gases."""
        return np.sum([count * self.among(symbols) for count, symbols in _VALENCES.items()], axis=0)

    @cached_property
    def _covalent_bonds(self) -> Array:
        """The number of each atom's bonds to nonmetals."""
        return self._over_partners(~self.is_metal)

    @cached_property
    def _is_onium(self) -> Array:
        """A mask of the atoms that an extra bond makes positive, as in ammonium or hydronium."""
        bonds = self._covalent_bonds
        return self.among("N") & (bonds == 4) | self.among("O") & (bonds == 3)

    @cached_property
    def _is_amidinium(self) -> Array:
        """A mask of the carbons amid the nitrogens of a protonated arginine or histidine."""
        bonds, hydrogens = self._covalent_bonds, self._over_partners(self.among("H"))
        nitrogens = self._over_partners(self.among("N") & (bonds == 3))
        return self.among("C") & (bonds == 3) & (nitrogens >= 2) & (nitrogens + hydrogens == 3)

    @property
    def _is_halide(self) -> Array:
        return self.among(_VALENCES[7]) & (self._covalent_bonds == 0)

    @property
    def _is_end(self) -> Array:
        """A mask of the oxygens that have a single neighbour."""
        return self.among("O") & (self._covalent_bonds == 1)

    @cached_property
    def _end_charges(self) -> Array:
        """The charge on each end oxygen, from the double bonds that its partner cannot afford."""
        ends = self._over_partners(self._is_end)
        excess = np.maximum(self._covalent_bonds + ends - self._valences, 0) * (self._valences > 0)
        return self._is_end * self._over_partners(excess / np.maximum(ends, 1))

    def _over_partners(self, values: Array) -> Array:
        """For each atom, the sum of the values of the atoms that it is bonded to."""
        return np.bincount(self.atoms, values[self.partners], len(self.numbers))
