"""All that a study of phonons will do, worked out and checked before any loop is run."""

from dataclasses import dataclass, replace

import numpy as np
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError, located
from stdask.job.stepping.constraints import with_chosen_constraints
from stdask.job.studies.phonons.crystal import Crystal
from stdask.job.studies.phonons.displacements import Displacements
from stdask.job.studies.phonons.polar import Polarisation, given_polarisation, may_be_polar
from stdask.job.studies.phonons.spectrum import zone_path
from stdask.job.studies.phonons.supercell import repeats_of, shortest_vector, supercell_setup
from stdask.setup.band_path import ZonePath
from stdask.setup.physics import summary
from stdask.setup.setup import Setup
from stdask.system.elements import NONMETALS
from stdask.words import by, counted


@dataclass(frozen=True, eq=False)
class PhononPlan:
    """The displacements of the input's cell, their set-up, and what the analysis will need."""

    unit: Setup
    supercell: Setup
    """The set-up of the first displaced supercell, whose choices serve all others."""
    displacements: Displacements
    path: ZonePath | None
    """The path of the bands, or None for a molecule."""
    polarisation: Polarisation | None

    @classmethod
    def of(cls, unit: Setup) -> "PhononPlan":
        table, crystal, fixed = unit.settings.phonons, Crystal.of(unit), _fixed_atoms(unit)
        crystal = replace(crystal, repeats=repeats_of(unit, crystal.cell))
        _check_keys(unit, crystal, fixed)
        displacements = Displacements.of(crystal, fixed, table.displacement)
        supercell = supercell_setup(unit, crystal.repeats, next(displacements.positions()))
        path = None
        if any(crystal.periodic):
            zone = replace(crystal, repeats=(1, 1, 1)).phonopy(table.primitive)
            with located("phonons"):
                path = zone_path(zone, crystal.periodic, table.path)
        polarisation = given_polarisation(table, displacements.phonopy)
        if supercell.atom_count == 1:
            raise InputError(
                "phonons.supercell: holds one atom, which cannot move against its own images; "
                "take a larger one, or leave the key out"
            )
        return cls(unit, supercell, displacements, path, polarisation)

    def rows(self) -> list[tuple[str, str]]:
        """Labelled rows on the supercell and the displacements."""
        crystal, table, rows = self.displacements.crystal, self.unit.settings.phonons, []
        if all(crystal.periodic) and crystal.has_symmetry:
            rows += [("symmetry", f"space group {crystal.space_group}")]
        if any(crystal.periodic):
            atoms = counted(self.supercell.atom_count, "atom")
            reach = shortest_vector(crystal.cell * np.c_[list(crystal.repeats)]) * Bohr
            size = f"{by(crystal.repeats)}, with {atoms}, each {reach:.1f} angstrom from its images"
            rows += [("supercell", size), ("", f"grid {by(self.supercell.grid.shape)}")]
            if mesh := dict(summary(self.supercell)).get("k-points"):
                rows += [("", f"k-points {mesh}")]
        count, step = len(self.displacements.needed), table.displacement * Bohr
        rows += [("displaced", f"{count:,} structures, by {step:.3g} angstrom in opposite pairs")]
        if fixed := self.displacements.fixed.sum():
            rows += [("fixed", f"{counted(fixed, 'atom')}; phonons.fixed = [] frees all")]
        elif all(crystal.periodic) and self.folding > 1 and not table.primitive:
            cells = f"the cell holds {self.folding} primitive ones"
            rows += [("bands", f"folded, since {cells}; phonons.primitive = true unfolds them")]
        return rows

    @property
    def folding(self) -> int:
        """How many primitive cells the input's cell holds."""
        rotations = self.displacements.phonopy.primitive_symmetry.symmetry_operations["rotations"]
        return int((rotations == np.eye(3)).all(axis=(1, 2)).sum())

    def lo_to_splitting(self, has_gap: bool) -> str:
        """Whether it is "included" or "lacking", or the matter has "none", as a metal does."""
        unit = self.unit
        assert unit.ions
        if self.polarisation:
            return "included"
        is_metal = unit.fermions.is_metal
        if is_metal is None:  # Without orbitals, only the elements tell.
            is_metal = not unit.ions.among(NONMETALS).any()
        is_bulk = all(self.displacements.crystal.periodic)
        is_polar = (
            is_bulk and (has_gap or not is_metal) and may_be_polar(self.displacements.phonopy)
        )
        return "lacking" if is_polar else "none"


def _fixed_atoms(unit: Setup) -> Array:
    """Whether each atom is fixed. Only in a slab does the structure's mark stand for the bulk."""
    structure, given = unit.structure, unit.settings.phonons.fixed
    assert structure
    if given is None and len(structure.vacuum_axes) != 1:
        given = ()
    coordinates = with_chosen_constraints(structure, "phonons", given, False)[1]
    fixed = np.asarray(coordinates.all(axis=1))
    if fixed.all():
        raise InputError("all atoms are fixed; set phonons.fixed = [] to free them")
    return fixed


def _check_keys(unit: Setup, crystal: Crystal, fixed: Array) -> None:
    table, is_bulk = unit.settings.phonons, all(crystal.periodic)
    if not any(crystal.periodic) and unit.atom_count == 1:
        raise InputError("a lone atom has no vibrations")
    if not any(crystal.periodic) and table.path:
        raise InputError("phonons.path: a molecule has no bands")
    if (table.born_file or table.born_charges is not None) and (not is_bulk or fixed.any()):
        raise InputError("phonons: Born charges are for a crystal without vacuum or fixed atoms")
    if table.primitive and (not is_bulk or fixed.any() or crystal.has_isotopes):
        raise InputError(
            "phonons.primitive: is for a crystal without vacuum, fixed atoms or mixed isotopes"
        )
