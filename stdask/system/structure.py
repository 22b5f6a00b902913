"""Atoms in their cell."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols, covalent_radii
from ase.formula import Formula
from ase.units import AUT, Bohr, _amu, _me, fs

from stdask.arrays import Array
from stdask.system.boundary import Pbc
from stdask.system.lattice import gaps_between_layers

VACUUM = 3.6 / Bohr
"""The least gap between covalent spheres that is a vacuum, in bohr: twice that within graphite."""
DALTON, FEMTOSECOND = _amu / _me, fs / AUT
"""The usual units of atoms' masses and times, in atomic units."""
LEAST_MOMENT = 0.05
"""The least moment that counts, in Bohr magnetons. A loop may leave less where there is none."""
NAME_KEYS = {
    "atom_names": "atomtypes",
    "residue_names": "residuenames",
    "residue_numbers": "residuenumbers",
    "insertion_codes": "insertion_codes",
    "chains": "chains",
    "hetero": "hetero",
}
"""The labels that a PDB file gives each atom: their names in a result, and in ASE's arrays."""
SPIN_KEYS = {
    **dict.fromkeys(("multiplicity", "spin_multiplicity", "mult"), (1,)),
    "spin": (0, 1),
    **dict.fromkeys(("magnetization", "tot_magnetization", "uhf", "unpaired"), (0,)),
}
"""For each key by which a file states its spin, the amounts by which it may exceed N↑ − N↓."""


class StatedSpin(NamedTuple):
    """One of the `SPIN_KEYS`, with the value that a structure gives it."""

    key: str
    value: float

    def __str__(self) -> str:
        return f"{self.key} = {self.value:g}"


@dataclass(frozen=True, eq=False)
class Structure:
    """Atoms, in bohr. The rows of `cell` span a box from `origin` that holds them all."""

    numbers: Array
    positions: Array
    """The atoms' Cartesian positions, which are absolute and not measured from `origin`."""
    cell: Array
    origin: Array
    pbc: Pbc
    """The axes that the calculation treats as periodic, as a supercell does across its vacuum."""
    note: str = ""
    """A remark on what was decided for the user, such as the frame or the box."""
    magnetic_moments: Array | None = None
    """Each atom's collinear moment in Bohr magnetons, if the structure gives any."""
    fixed: Array | None = None
    """Atoms × 3: the coordinates that a relaxation must keep, if the structure fixes any."""
    fixed_axes: Array | None = None
    """The cell vectors along which `fixed` holds, as in a POSCAR, or None for x, y and z."""
    constrained: Atoms | None = None
    """The unrepeated atoms, with the ASE constraints that `fixed` cannot state, if it has any."""
    moments_are_shares: bool = False
    """Whether the moments are given as shares of each atom's valence, as to pw.x."""
    moment_fault: str = ""
    """What is wrong with the moments, if the structure has some that cannot be used."""
    charge: float = 0.0
    """The net charge that the structure states."""
    stated_spin: StatedSpin | None = None
    """The spin that the file states, which holds for the structure before any repeat."""
    marked_open: tuple[int, ...] = ()
    """The axes of a supercell that the structure marks as not periodic."""
    names: Mapping[str, Array] = field(default_factory=dict)
    """Each atom's labels, under some of the `NAME_KEYS`, if the atoms belong to residues."""
    given_masses: Array | None = None
    """Each atom's mass in electron masses, if the structure gives any, as for isotopes."""
    velocities: Array | None = None
    """Atoms × 3 in atomic units, if the structure gives any that are not zero."""

    @property
    def masses(self) -> Array:
        """Each atom's mass in electron masses: the structure's own, or else its element's."""
        if self.given_masses is None:
            return atomic_masses[self.numbers] * DALTON
        return self.given_masses

    @property
    def open_axes(self) -> tuple[int, ...]:
        """The axes that are open, or that the structure marks as not periodic."""
        return tuple(axis for axis in range(3) if not self.pbc[axis] or axis in self.marked_open)

    def with_lattice(self, cell: Array) -> Array:
        """This structure's cell, with its periodic vectors replaced by those of `cell`."""
        return np.where(np.array(self.pbc)[:, None], cell, self.cell)

    @cached_property
    def vacuum_axes(self) -> tuple[int, ...]:
        """The open axes, and those along which a vacuum separates the atoms from their images."""
        gaps = gaps_between_layers(self.positions, self.cell, covalent_radii[self.numbers] / Bohr)
        return tuple(sorted({*self.open_axes, *np.flatnonzero(gaps > VACUUM).tolist()}))

    @property
    def is_isolated(self) -> bool:
        return not any(self.pbc) or len(self.vacuum_axes) == 3

    @cached_property
    def formula(self) -> str:
        """The chemical formula, in Hill's order."""
        counts = np.bincount(self.numbers)
        present = {chemical_symbols[z]: int(counts[z]) for z in np.flatnonzero(counts)}
        return Formula.from_dict(present).format("hill")
