"""A harmonic crystal: all that phonopy needs to compute phonons, and how a result holds it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree
from phonopy import Phonopy

from stdask.arrays import Array
from stdask.job.studies.phonons.crystal import STIFFNESS, Crystal
from stdask.job.studies.phonons.polar import Polarisation
from stdask.storage.result import Contents
from stdask.storage.stores import Variable

_TENSOR = ("component", "other_component")


@dataclass(frozen=True, eq=False)
class HarmonicCrystal:
    """A crystal with its force constants. Its fixed atoms count as infinitely heavy."""

    crystal: Crystal
    fixed: Array
    force_constants: Array
    """In hartree/bohr², as atoms × the supercell's atoms × 3 × 3."""
    polarisation: Polarisation | None
    primitive: bool
    """Whether the phonons are those of the primitive cell, and not of the input's."""

    def phonopy(self) -> Phonopy:
        """phonopy for the free atoms, ready for any analysis."""
        crystal, free = self.crystal, ~self.fixed
        if crystal.has_isotopes:  # phonopy's symmetry ignores the masses.
            crystal = replace(crystal, has_symmetry=False)
        phonopy = (crystal if free.all() else crystal.of_atoms(free)).phonopy(self.primitive)
        kept = phonopy.primitive.p2s_map // crystal.copies
        constants = self.force_constants[free][kept][:, free.repeat(crystal.copies)]
        phonopy.force_constants = np.ascontiguousarray(constants * STIFFNESS)
        if self.polarisation:
            phonopy.nac_params = {
                "born": self.polarisation.born_charges[kept],
                "dielectric": self.polarisation.permittivity,
                "factor": Hartree * Bohr,
            }
        return phonopy

    def contents(self) -> Contents:
        crystal = self.crystal
        variables = {
            "positions": Variable(("atom", "component"), crystal.positions, "bohr"),
            "masses": Variable(("atom",), crystal.masses, "electron_mass"),
            "magnetic_moments": Variable(("atom",), crystal.moments),
            "fixed_atoms": Variable(("atom",), self.fixed),
            "force_constants": Variable(
                ("atom", "supercell_atom", *_TENSOR), self.force_constants, "hartree/bohr^2"
            ),
        }
        if self.polarisation:
            variables["born_charges"] = Variable(("atom", *_TENSOR), self.polarisation.born_charges)
            variables["permittivity"] = Variable(_TENSOR, self.polarisation.permittivity)
        attributes = {
            "supercell": list(crystal.repeats),
            "phonon_cell": crystal.cell.tolist(),
            "phonon_axes": crystal.periodic,
            "symmetry": crystal.has_symmetry,
            "primitive": self.primitive,
        }
        return Contents(variables, attributes)

    @classmethod
    def stored(cls, store: Any) -> "HarmonicCrystal":
        facts, polarisation = store.attrs, None
        crystal = Crystal(
            numbers=store["atomic_numbers"][...],
            positions=store["positions"][...],
            cell=np.array(facts["phonon_cell"]),
            periodic=facts["phonon_axes"],
            masses=store["masses"][...],
            moments=store["magnetic_moments"][...],
            has_symmetry=facts["symmetry"],
            repeats=tuple(facts["supercell"]),
        )
        if "born_charges" in store:
            polarisation = Polarisation(store["born_charges"][...], store["permittivity"][...])
        fixed, constants = store["fixed_atoms"][...], store["force_constants"][...]
        return cls(crystal, fixed, constants, polarisation, facts["primitive"])
