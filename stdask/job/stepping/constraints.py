"""What the constraints of ASE leave of forces, stress and moves.

ASE applies one constraint after another, so that a fixed bond can drag a fixed atom away. Here they
are applied in turns until all hold at once. ASE also leaves them out of the stress, without which a
free cell does not end at the minimum.
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from ase import Atoms
from ase import constraints as kinds
from ase.io.jsonio import encode
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.setup.physics import digest
from stdask.storage.steps import Geometry
from stdask.structures.constraints import constraints_of, names_of
from stdask.structures.given_atoms import GivenAtoms
from stdask.system.structure import Structure
from stdask.words import counted

# Springs add forces of their own, where all other constraints take some away.
_SPRINGS = (kinds.Hookean, kinds.ExternalForce)
_SEARCHES_FOR_SADDLES = (kinds.MirrorForce, kinds.MirrorTorque)
# Constraints are applied in turns until none changes this many Å or eV/Å, at most this often.
_SETTLED, _MOST_TURNS = 1e-9, 2000
# A bond hardly pulls on an atom of this relative mass, which saves most of the turns.
_MASS_OF_A_FIXED_ATOM = 1e6
# In bohr: the constraints count as met if they would move no coordinate by this much.
_MET = 1e-5
# The step of the finite differences that give the constraints' stress.
_STRAIN = 1e-4


@dataclass(frozen=True, eq=False)
class Constraints:
    """All constraints of moving atoms. Arguments and results are in atomic units."""

    start: Structure
    fixed: Array
    """Which coordinates stay: atoms × 3, along the structure's `fixed_axes`."""
    given: GivenAtoms | None
    """The atoms as their file has them, or None if the only constraints are fixed coordinates."""
    atoms: Atoms
    """The atoms that ASE's constraints are shown. Each call moves them."""
    others: list[Any]
    """ASE's constraints beyond fixed coordinates. They remember the first lengths and angles."""
    masses: Array
    """The weights by which atoms share a constraint. With equal ones it acts at right angles."""

    @classmethod
    def of(cls, start: Structure, fixed: Array, masses: Array | None = None) -> "Constraints":
        given = GivenAtoms.of(start)
        others = deepcopy(given.atoms.constraints) if given else []
        if searches := [rule for rule in others if isinstance(rule, _SEARCHES_FOR_SADDLES)]:
            raise InputError(
                f"cannot relax: the structure's {names_of(searches)} looks for a saddle point, not "
                "a minimum; remove it, or use an optimiser of ASE on stdask.Calculator"
            )
        masses = np.ones(len(fixed)) if masses is None else masses
        constraints = cls(start, fixed, given, Atoms(start.numbers), others, masses)
        # At this first use the constraints note the lengths to keep, and contradictions show.
        constraints.are_met(Geometry(start.positions, start.cell, renewed=True))
        return constraints

    def in_words(self) -> list[str]:
        wholly, at_all = int(self.fixed.all(axis=1).sum()), int(self.fixed.any(axis=1).sum())
        parts = [f"{counted(wholly, 'atom')} fixed"] if wholly else []
        parts += [f"{counted(at_all - wholly, 'atom')} partly fixed"] if at_all > wholly else []
        if given := self.start.constrained:
            parts.append(f"keeping to {names_of(given.constraints)}")
        return parts

    def free_forces(self, geometry: Geometry, forces: Array) -> Array:
        return self._projected(geometry, self._with_springs(geometry, forces)) * (Bohr / Hartree)

    def free_stress(self, geometry: Geometry, forces: Array, stress: Array) -> Array:
        """(1/Ω) dE/dε, where the atoms follow a strain only as far as the constraints let them."""
        if not self.others:
            return stress
        pulls = self._with_springs(geometry, forces)

        def energy(strain: Array) -> float:
            """The springs' energy and the work of bringing the atoms back, in eV."""
            strained = self._deformed(geometry, np.eye(3) + strain)
            work = -np.sum(pulls * self._correction(strained, strained))
            held = sum(spring.adjust_potential_energy(self.atoms) for spring in self._springs)
            return float(work + held)

        stress, volume = stress.copy(), abs(np.linalg.det(geometry.cell))
        for row, column in combinations_with_replacement(range(3), 2):
            strain = np.zeros((3, 3))
            strain[row, column] = strain[column, row] = _STRAIN
            slope = (energy(strain) - energy(-strain)) / (2 * strain.sum())
            stress += (strain > 0) * slope / (Hartree * volume)
        self._show(geometry)
        voigt = full_3x3_to_voigt_6_stress(stress)
        for constraint in self.others:
            if hasattr(constraint, "adjust_stress"):
                constraint.adjust_stress(self.atoms, voigt)
        return voigt_6_to_full_3x3_stress(voigt)

    def allowed(self, last: Geometry, wanted: Geometry, cell_is_free: bool) -> Geometry:
        """The allowed geometry that is nearest to `wanted`. Fixed atoms follow the cell."""
        for constraint in self.others:
            if cell_is_free and hasattr(constraint, "adjust_cell"):
                proposed = self._show(wanted).cell.array.copy()
                constraint.adjust_cell(self._show(last), cell := proposed.copy())
                change = np.linalg.pinv(proposed) @ (cell - proposed)
                wanted = self._deformed(wanted, np.eye(3) + change)
        before = self._deformed(last, np.linalg.solve(self._lattice(last), self._lattice(wanted)))
        return replace(wanted, positions=wanted.positions + self._correction(before, wanted) / Bohr)

    def free_momenta(self, geometry: Geometry, momenta: Array) -> Array:
        return self._in_turns(geometry, momenta, _project_momenta)

    def of_springs(self, geometry: Geometry) -> tuple[float, Array]:
        """The energy and the forces of the constraints that are springs."""
        forces = self._with_springs(geometry, np.zeros_like(geometry.positions))
        energy = sum(spring.adjust_potential_energy(self.atoms) for spring in self._springs)
        return energy / Hartree, forces * (Bohr / Hartree)

    def are_met(self, geometry: Geometry) -> bool:
        """Whether a geometry obeys the constraints. With FixInternals even the first may not."""
        return bool(np.abs(self._correction(geometry, geometry)).max() < _MET * Bohr)

    def lets_drift(self, direction: Array) -> bool:
        """Whether all atoms together can move without end, and partly along this direction."""
        springs = (spring for spring in self._springs if isinstance(spring, kinds.Hookean))
        if any(np.ndim(spring.todict()["kwargs"]["a2"]) for spring in springs):
            return False  # A spring ties an atom to a point or a plane.
        start = Geometry(self.start.positions, self.start.cell, renewed=True)
        shifts = [np.tile(axis, (len(self.atoms), 1)) for axis in np.eye(3)]
        hindered = np.array([(shift - self._projected(start, shift)).ravel() for shift in shifts])
        sizes, axes = np.linalg.eigh(hindered @ hindered.T)
        free_part = direction @ axes[:, sizes < 1e-8]
        return bool(np.linalg.norm(free_part) > 1e-4 * np.linalg.norm(direction))

    @property
    def _springs(self) -> list[Any]:
        return [rule for rule in self.others if isinstance(rule, _SPRINGS)]

    def _with_springs(self, geometry: Geometry, forces: Array) -> Array:
        """The forces plus those of the springs, in eV/Å."""
        atoms, total = self._show(geometry), forces * (Hartree / Bohr)
        for spring in self._springs:
            spring.adjust_forces(atoms, total)
        return total

    def _projected(self, geometry: Geometry, forces: Array) -> Array:
        return self._in_turns(geometry, forces, _project)

    def _correction(self, before: Geometry, after: Geometry) -> Array:
        """The shift in Å that restores the constraints after a move within one cell."""
        wanted = self._show(after).get_positions()
        return self._in_turns(before, wanted, _move_back) - wanted

    def _in_turns(
        self, geometry: Geometry, values: Array, adjust: Callable[[Any, Atoms, Array], None]
    ) -> Array:
        axes = np.eye(3) if self.start.fixed_axes is None else self.start.fixed_axes
        axes = axes @ np.linalg.solve(self.start.cell, self._lattice(geometry))
        rigid = [rule for rule in self.others if not isinstance(rule, _SPRINGS)]
        everything = rigid + constraints_of(self.fixed, axes)
        atoms, values = self._show(geometry), values.copy()
        masses = self.masses * np.where(self.fixed.all(axis=1), _MASS_OF_A_FIXED_ATOM, 1.0)
        try:
            for _ in range(_MOST_TURNS):
                largest_change = 0.0
                for constraint in everything:
                    atoms.set_masses(masses)
                    if self.given and isinstance(constraint, kinds.FixCom):
                        atoms.set_masses(self.given.atoms.get_masses())
                    earlier = values.copy()
                    adjust(constraint, atoms, values)
                    largest_change = max(largest_change, np.abs(values - earlier).max())
                if not rigid or largest_change < _SETTLED:
                    return values
            cause = "they contradict one another, or the fixed atoms"
        except (RuntimeError, ValueError, IndexError) as error:
            cause = f"ASE says: {error}"
        raise InputError(f"cannot keep to the structure's {names_of(rigid)}; {cause}")

    def _show(self, geometry: Geometry) -> Atoms:
        if self.given:
            self.given.place(self.atoms, geometry.positions, geometry.cell)
        else:
            self.atoms.positions = geometry.positions * Bohr
        return self.atoms

    def _lattice(self, geometry: Geometry) -> Array:
        return self.start.with_lattice(geometry.cell)

    def _deformed(self, geometry: Geometry, deformation: Array) -> Geometry:
        cell = self.start.with_lattice(geometry.cell @ deformation)
        return Geometry(geometry.positions @ deformation, cell, geometry.renewed)


def with_chosen_constraints(
    structure: Structure, table: str, atoms: Sequence[int] | None, keeps_others: bool
) -> tuple[Structure, Array]:
    """The structure and its fixed coordinates, after the keys `fixed` and `constraints`."""
    count = len(structure.numbers)
    if (last := max(atoms or [0])) >= count:
        raise InputError(
            f"{table}.fixed: there is no atom {last}; they are numbered 0 to {count - 1}"
        )
    fixed = np.zeros((count, 3), bool)
    if atoms is not None:
        fixed[list(atoms)] = True
    elif structure.fixed is not None:
        fixed = structure.fixed
    if atoms == () or not keeps_others:
        structure = replace(structure, constrained=None)
    return structure, fixed


def summary_of_others(structure: Structure) -> str:
    """The names and a checksum of the constraints beyond fixed coordinates, for a resume."""
    if not (given := structure.constrained):
        return "none"
    text = encode(given.constraints).encode()
    return f"{names_of(given.constraints)}, {digest(np.frombuffer(text, np.uint8))}"


def _project_momenta(constraint: Any, atoms: Atoms, momenta: Array) -> None:
    if not isinstance(constraint, kinds.FixInternals):
        constraint.adjust_momenta(atoms, momenta)
        return
    # FixInternals itself treats momenta as forces, without regard to the masses.
    for coordinate in constraint.constraints:
        coordinate.setup_jacobian(atoms.positions)
        normal = coordinate.jacobian.reshape(-1, 3)
        per_mass = normal / atoms.get_masses()[:, None]
        momenta -= normal * np.vdot(per_mass, momenta) / np.vdot(per_mass, normal)


def _project(constraint: Any, atoms: Atoms, forces: Array) -> None:
    if not isinstance(constraint, kinds.FixInternals):
        constraint.adjust_forces(atoms, forces)
        return
    # FixInternals itself would also remove the net torque, which a crystal or a field does exert.
    for coordinate in constraint.constraints:
        coordinate.setup_jacobian(atoms.positions)
        normal = coordinate.jacobian.reshape(-1, 3)
        forces -= normal * np.vdot(normal, forces) / np.vdot(normal, normal)


def _move_back(constraint: Any, atoms: Atoms, positions: Array) -> None:
    """Let a constraint adjust `positions` in place, but undo any wrapping into the cell."""
    if isinstance(constraint, kinds.FixScaledParametricRelations):
        constraint = deepcopy(constraint)
    wanted, vectors = positions.copy(), atoms.cell.array * np.c_[atoms.pbc]
    constraint.adjust_positions(atoms, positions)
    positions -= np.rint((positions - wanted) @ np.linalg.pinv(vectors)) @ vectors
