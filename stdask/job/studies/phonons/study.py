"""The study of phonons, in two rounds.

The first solves the input's own cell, which is cheap. It shows whether the atoms are relaxed and
whether there is a gap, and revises the defaults. The second solves the displaced supercells.
"""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.settings import Settings
from stdask.job.observables.forces import why_no_forces
from stdask.job.studies.comparison import Comparison, ComparisonJob
from stdask.job.studies.phonons.crystal import TERAHERTZ
from stdask.job.studies.phonons.harmonic import HarmonicCrystal
from stdask.job.studies.phonons.plan import PhononPlan
from stdask.job.studies.phonons.rigid import without_rotations
from stdask.job.studies.phonons.spectrum import spectrum
from stdask.job.studies.placement import Placement
from stdask.job.studies.rounds import Solve
from stdask.job.studies.sharing import Outline
from stdask.orbitals.fermi_edge import LEAST_GAP
from stdask.setup.physics import digest, summary
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.solvers.levels import LevelMethod
from stdask.storage.result import Contents
from stdask.storage.stores import Variable
from stdask.structures.checks import atom_name

_EV_PER_ANGSTROM = Hartree / Bohr
# A force above this gets a warning: 0.05 eV/Å, a little more than a default relaxation leaves.
_RELAXED = 0.05 / _EV_PER_ANGSTROM


class Phonons(Comparison):
    """The harmonic vibrations of a crystal, a slab, a wire or a molecule."""

    name, noun = "phonons", "displacement"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.plan = lru_cache(maxsize=1)(self._plan)

    def _plan(self, base: Setup) -> PhononPlan:
        try:
            return PhononPlan.of(base)
        except InputError as error:
            raise self.settings.fault(str(error)) from None

    def base(self, settings: Settings) -> Setup:
        if fault := why_no_forces(settings):
            raise settings.fault(fault)
        if self.settings.scf.energy_tolerance:
            raise settings.fault(
                "scf.energy_tolerance: stops the loop too early for phonons; leave it out"
            )
        # The cuts would err by as much as the forces on a displaced atom's neighbours.
        if settings.method.name == "kohn-sham" and settings.leaves_open("method.fragment"):
            settings = settings.with_keys({"method.fragment": (math.inf,)})
        return resolve(settings)

    def physics(self, base: Setup) -> dict[str, str]:
        displacements, table = self.plan(base).displacements, base.settings.phonons
        return {
            "phonons.supercell": str(list(displacements.crystal.repeats)),
            "phonons.displacement": f"{table.displacement:.10g}",
            "phonons.symmetry": str(table.symmetry).lower(),
            "phonons.fixed": str(np.flatnonzero(displacements.fixed).tolist()),
        }

    def outline(self, base: Setup) -> Outline:
        plan = self.plan(base)
        count = len(plan.displacements.needed)
        return Outline(count, count, plan.supercell)

    def rows(self, base: Setup) -> list[tuple[str, str]]:
        return self.plan(base).rows()

    def compute(self, base: Setup, solve: Solve) -> Contents:
        plan, table = self.plan(base), base.settings.phonons
        displacements, crystal = plan.displacements, plan.displacements.crystal
        assert base.structure
        [at_rest] = solve([Placement(base.structure.positions, name="the undisplaced structure")])
        assert at_rest.forces is not None
        max_force = _checked_force(plan, at_rest.forces)
        solve.remark(f"The undisplaced atoms feel at most {_in_ev_per_angstrom(max_force)}.")

        for label, text in plan.rows():
            if label:  # The other rows are in the supercell's own set-up.
                solve.remark(f"{label.capitalize()}: {text}.")
        answers = solve([*map(Placement, displacements.positions())], on=plan.supercell)
        constants = displacements.force_constants(np.array([answer.forces for answer in answers]))
        if not displacements.fixed.any():
            constants = without_rotations(constants, crystal, base.fermions.electric_field)
        harmonic = HarmonicCrystal(
            crystal, displacements.fixed, constants, plan.polarisation, table.primitive
        )
        result = harmonic.contents() | spectrum(harmonic, plan.path)
        facts = {
            "converged": True,
            "energy": at_rest.energy,
            "max_force": max_force,
            "displacement": table.displacement,
            "lo_to_splitting": plan.lo_to_splitting(at_rest.measured["gap"] >= LEAST_GAP),
            "analysis": digest(crystal.masses, *plan.polarisation or ()),
            "summary": [list(row) for row in (*summary(base), *plan.rows())],
        }
        facts["warnings"] = list(_doubts(plan, {**result.attributes, **facts}))
        forces = Variable(("atom", "component"), at_rest.forces, "hartree/bohr")
        return result | Contents({"forces": forces}, facts)


class PhononsJob(ComparisonJob):
    """The job of `stdask phonons`."""

    study = Phonons


def _checked_force(plan: PhononPlan, forces: Array) -> float:
    """The largest force on a free atom. Far from equilibrium, vibrations have no meaning."""
    displacements, settings = plan.displacements, plan.unit.settings
    sizes = np.linalg.norm(forces, axis=1) * ~displacements.fixed
    if sizes.max() > settings.phonons.max_force:
        atom = atom_name(displacements.crystal.numbers, int(sizes.argmax()))
        raise settings.fault(
            f"the structure is not relaxed: {atom} feels {_in_ev_per_angstrom(sizes.max())}. "
            "Run `stdask relax` with the same settings, and `stdask export` its atoms; "
            "or name the atoms that are held in phonons.fixed, or raise phonons.max_force. "
            "Then run again with --overwrite"
        )
    return float(sizes.max())


def _doubts(plan: PhononPlan, facts: Mapping[str, Any]) -> Iterator[str]:
    if facts["max_force"] > _RELAXED:
        yield (
            f"the structure is not quite relaxed, with forces up to "
            f"{_in_ev_per_angstrom(facts['max_force'])}, which shifts the frequencies; "
            "run `stdask relax` with the same settings first"
        )
    if isinstance(method := plan.supercell.method, LevelMethod) and method.is_cut:
        yield "the cuts between fragments spoil small forces; leave out method.fragment"
    if method.forces_ripple:
        yield (
            "this method's forces ripple with the grid, which adds an error of its own to the "
            'frequencies; for phonons take "kohn-sham", or in a simple metal "wang-teter"'
        )
    if plan.supercell.settings.scf.energy_tolerance:
        yield "the loops settled only in their energy, so the forces and frequencies may be rough"
    if facts["lo_to_splitting"] == "lacking":
        yield (
            "the phonons lack their LO-TO splitting, though symmetry lets this crystal be polar: "
            "near Gamma its longitudinal optical modes are too low. Give phonons.born_charges "
            "and phonons.permittivity, or phonons.born_file, and --resume"
        )
    if lowest := -facts["imaginary_frequency"] / TERAHERTZ:
        if facts["commensurate_imaginary_frequency"]:
            cause = "the structure is no minimum of the energy, or the settings are too coarse"
        else:
            cause = "they lie only at interpolated q-points, so try a larger phonons.supercell"
        yield (
            f"there are imaginary frequencies, up to {lowest:.3g}i THz: {cause}. The thermal "
            f"properties leave out these {100 * facts['imaginary_share']:.2g}% of the modes"
        )


def _in_ev_per_angstrom(force: float) -> str:
    return f"{force * _EV_PER_ANGSTROM:.3f} eV/angstrom"
