"""The ways in which the atoms of a trajectory may move, and their first velocities.

Forces cannot change the momentum of a free system, nor the angular momentum of a molecule. Both are
held at zero, and do not count as degrees of freedom. All is in atomic units.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from ase import constraints as kinds

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.md import MdSettings
from stdask.job.stepping.constraints import Constraints, with_chosen_constraints
from stdask.storage.steps import Geometry
from stdask.structures.checks import atom_name
from stdask.structures.constraints import names_of
from stdask.system.structure import Structure

# The constraints that only tie atoms to each other, and all that dynamics can keep.
_INTERNAL = (kinds.FixBondLengths, kinds.FixInternals, kinds.ExternalForce)
_KEPT = (*_INTERNAL, kinds.FixedPlane, kinds.FixedLine, kinds.FixCom, kinds.Hookean)
# A drift or a rotation with less than this share of the kinetic energy is a file's rounding.
_ROUNDING = 1e-6
# A moment of inertia below this share of the largest is that of a linear molecule about its axis.
_LINEAR = 1e-10


@dataclass(frozen=True, eq=False)
class Freedom:
    """The constraints of a trajectory, and the rigid motions that are held at zero."""

    constraints: Constraints
    holds_centre: bool
    holds_rotation: bool

    @classmethod
    def of(cls, structure: Structure, md: MdSettings, has_field: bool) -> "Freedom":
        """The freedom of a structure. Only "nve" keeps a drift or a rotation that it is given."""
        if md.draw_velocities:
            structure = replace(structure, velocities=None)
        constraints = _constraints(structure, md)
        is_loose = not constraints.fixed.any() and not any(map(_is_anchor, constraints.others))
        if is_loose:  # Holding the centre does all that FixCom would.
            others = [rule for rule in constraints.others if type(rule) is not kinds.FixCom]
            constraints = replace(constraints, others=others)
        is_molecule = is_loose and not any(structure.pbc) and not has_field
        freedom = cls(constraints, is_loose, is_molecule)
        if md.ensemble == "nve" and structure.velocities is not None:
            if freedom._alters_given_velocities():
                freedom = replace(freedom, holds_rotation=False)
            if freedom._alters_given_velocities():
                freedom = replace(freedom, holds_centre=False)
        if freedom.count < 1:
            raise InputError("cannot run dynamics: no atom is free to move against another")
        return freedom

    @property
    def start(self) -> Structure:
        return self.constraints.start

    @property
    def first_geometry(self) -> Geometry:
        return Geometry(self.start.positions, self.start.cell, renewed=True)

    @property
    def masses(self) -> Array:
        return self.constraints.masses

    @cached_property
    def is_fixed(self) -> Array:
        """For each atom, whether all three of its coordinates stay."""
        return np.asarray(self.constraints.fixed.all(axis=1))

    @cached_property
    def is_constrained(self) -> bool:
        return bool(self.constraints.others or self.constraints.fixed.any())

    @cached_property
    def count(self) -> int:
        """The number of degrees of freedom. Linear molecules of three or more atoms soon bend."""
        fixed = self.constraints.fixed
        removed = sum(_removed_by(rule, self.is_fixed) for rule in self.constraints.others)
        rigid = 3 * self.holds_centre + self.holds_rotation * (2 if len(fixed) == 2 else 3)
        return int(np.count_nonzero(~fixed) - removed - rigid)

    def kinetic_energy(self, velocities: Array) -> float:
        return float((self.masses[:, None] * velocities**2).sum() / 2)

    def temperature(self, velocities: Array) -> float:
        return 2 * self.kinetic_energy(velocities) / self.count

    def first_velocities(self, temperature: float, random: np.random.Generator) -> Array:
        """The structure's velocities, or else Maxwell's at exactly this temperature."""
        if self.start.velocities is not None:
            return self._allowed(self.start.velocities)
        noise = random.standard_normal(self.start.positions.shape)
        drawn = self._allowed(noise / np.sqrt(self.masses)[:, None])
        return drawn * np.sqrt(temperature / self.temperature(drawn))

    def without_rigid_motion(self, positions: Array, momenta: Array) -> Array:
        """Momenta or forces, less the drift and the rotation that are held."""
        masses = self.masses[:, None]
        if self.holds_centre:
            momenta = momenta - masses * (momenta.sum(axis=0) / masses.sum())
        if self.holds_rotation:
            arms = positions - (masses * positions).sum(axis=0) / masses.sum()
            spread = arms.T @ (masses * arms)
            inverse = np.linalg.pinv(np.trace(spread) * np.eye(3) - spread, _LINEAR, hermitian=True)
            turning = inverse @ np.cross(arms, momenta).sum(axis=0)
            momenta = momenta - masses * np.cross(turning, arms)
        return momenta

    def _allowed(self, velocities: Array) -> Array:
        masses = self.masses[:, None]
        momenta = self.constraints.free_momenta(self.first_geometry, masses * velocities)
        return self.without_rigid_motion(self.start.positions, momenta) / masses

    def _alters_given_velocities(self) -> bool:
        given, masses = self.start.velocities, self.masses[:, None]
        assert given is not None
        rigid = given - self.without_rigid_motion(self.start.positions, masses * given) / masses
        return self.kinetic_energy(rigid) > _ROUNDING * self.kinetic_energy(given)


def _constraints(structure: Structure, md: MdSettings) -> Constraints:
    """The structure's constraints, once all that dynamics cannot start from has been refused."""
    masses, velocities = structure.masses, structure.velocities
    if not (is_sound := np.isfinite(masses) & (masses > 0)).all():
        name = atom_name(structure.numbers, int(is_sound.argmin()))
        raise InputError(f"cannot run dynamics: the structure gives {name} no positive mass")
    if velocities is not None and not np.isfinite(velocities).all():
        raise InputError(
            "the structure's velocities cannot be read, or have no known unit; give them as ASE's "
            "momenta, or set md.draw_velocities = true"
        )
    structure, fixed = with_chosen_constraints(structure, "md", md.fixed, md.constraints)
    rules = structure.constrained.constraints if structure.constrained else []
    if others := [rule for rule in rules if not isinstance(rule, _KEPT)]:
        raise InputError(
            f"dynamics cannot keep the structure's {names_of(others)}; remove it, or set "
            "md.constraints = false"
        )
    constraints = Constraints.of(structure, fixed, masses)
    if not constraints.are_met(Geometry(structure.positions, structure.cell, renewed=True)):
        raise InputError(
            f"the structure does not meet its {names_of(rules)}, and the first step would jerk it "
            "there; relax it first"
        )
    return constraints


def _is_anchor(rule: Any) -> bool:
    """Whether a constraint ties some atoms to a place."""
    if isinstance(rule, kinds.Hookean):
        return bool(np.ndim(rule.todict()["kwargs"]["a2"]))
    return not isinstance(rule, _INTERNAL) and type(rule) is not kinds.FixCom


def _removed_by(rule: Any, is_fixed: Array) -> int:
    """The degrees of freedom that a constraint takes, beyond those of the fixed atoms."""
    match rule:
        case kinds.FixBondLengths():
            return sum(not is_fixed[pair].all() for pair in rule.pairs)
        case kinds.FixInternals():
            return sum(not is_fixed[np.ravel(part.indices)].all() for part in rule.constraints)
        case kinds.FixedPlane():
            return int(np.count_nonzero(~is_fixed[rule.index]))
        case kinds.FixedLine():
            return 2 * int(np.count_nonzero(~is_fixed[rule.index]))
        case kinds.FixCom():
            return 3
    return 0
