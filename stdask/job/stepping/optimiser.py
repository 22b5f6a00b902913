"""From the last steps of a relaxation to the next geometry, by limited-memory BFGS.

The method is that of Nocedal and Wright, Numerical Optimization, chapter 7. It works in eV and Å.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.filters import FrechetCellFilter
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.relax import RelaxSettings
from stdask.input.settings import Settings
from stdask.job.observables.forces import why_no_forces, why_no_pressure
from stdask.job.stepping.constraints import Constraints, with_chosen_constraints
from stdask.setup.moving import strain
from stdask.setup.setup import Setup
from stdask.storage.steps import Geometry, Step
from stdask.system.boundary import periodic_projector
from stdask.system.structure import Structure

# BFGS remembers this many steps, and the search for a jump of the stress this many.
_MEMORY, _JUMP_MEMORY = 30, 200
# The cell is bisected once this many steps have had a stress opposite to the last one's.
_SWINGS = 4
# In Å: the longest move of any atom in one step, as in ASE's optimisers.
LONGEST_MOVE = 0.2
# In eV/Å²: the curvature that is assumed at first, and the range of later estimates.
_FIRST_CURVATURE, _CURVATURES = 50.0, (1.0, 100.0)
# In Å. This length times √atoms makes a strain about as stiff as a displacement, in any cell.
_STRAIN_LENGTH = 2.0
# A relaxed cell is set up afresh at most this often, or two k-point meshes could alternate.
_MOST_RENEWALS = 2
# An elastic constant of 10 TPa, in atomic units: far beyond that of any solid.
_STIFFEST = 0.34
# In electrons: the charge that rounding may give a neutral system.
_NEUTRAL = 1e-6


class _Slope(NamedTuple):
    """A step's coordinates and gradient for BFGS, without the components that constraints hold."""

    coordinates: Array
    """The positions, and for a free cell three more rows of strain, flattened."""
    gradient: Array
    stress: Array
    """The free part of the stress, in atomic units."""


@dataclass(frozen=True, eq=False)
class Optimiser:
    """What may move in a relaxation, the rule for stopping, and the last steps."""

    constraints: Constraints
    settings: RelaxSettings
    held_axes: tuple[int, ...] = ()
    """The axes of a free cell that stay, since their stress would only close the vacuum."""
    keeps_volume: bool = False
    """Whether a free cell changes only its shape. Such a cell is never set up afresh."""
    recent: tuple[Step, ...] = ()
    settled: tuple[Step, ...] = ()
    """The steps since the last fresh set-up at which the forces, but not the cell, were relaxed."""
    moves: int = 0
    renewals: int = 0
    """The number of steps after the first that were set up afresh."""
    _slopes: WeakKeyDictionary[Step, _Slope] = field(default_factory=WeakKeyDictionary)
    """Each step's slope, cached for all later optimisers, because constraints may be slow."""

    @staticmethod
    def check(settings: Settings) -> None:
        """Refuse an input without forces, before its files are read."""
        if reason := why_no_forces(settings):
            raise settings.fault(f"cannot relax: {reason}")

    @classmethod
    def of(cls, setup: Setup, table: str = "relax") -> "Optimiser":
        """The optimiser before step 0, or a refusal of the input, whose `table` has `fixed`."""
        structure, relax, fault = setup.structure, setup.settings.relax, setup.settings.fault
        cls.check(setup.settings)
        assert structure
        if relax.cell and not any(structure.pbc):
            raise fault("relax.cell: an open box has no stress, and cannot be relaxed")
        if relax.cell and structure.is_isolated:
            raise fault("relax.cell: there is vacuum along every axis, and so no cell to relax")
        try:
            structure, fixed = with_chosen_constraints(
                structure, table, relax.fixed, relax.constraints
            )
            _check_drift(setup, constraints := Constraints.of(structure, fixed))
        except InputError as error:
            raise fault(str(error)) from None
        return cls(constraints, relax, structure.vacuum_axes if relax.cell else ())

    @property
    def start(self) -> Structure:
        return self.constraints.start

    @property
    def fixed(self) -> Array:
        return self.constraints.fixed

    def max_force(self, geometry: Geometry, forces: Array) -> float:
        return float(np.linalg.norm(self.constraints.free_forces(geometry, forces), axis=1).max())

    def max_stress(self, geometry: Geometry, forces: Array, stress: Array) -> float:
        return float(np.abs(self._free_stress(geometry, forces, stress)).max())

    def after(self, step: Step) -> Self:
        settled = () if step.renewed else self.settled
        if self.settings.cell and step.max_force < self.settings.max_force:
            settled = (*settled, step)[-_JUMP_MEMORY:]
        return replace(
            self,
            recent=(*self.recent, step)[-_MEMORY:],
            settled=settled,
            moves=self.moves + (not step.renewed),
            renewals=self.renewals + bool(step.renewed and self.recent),
        )

    def following(self) -> Geometry | None:
        if not self.recent:
            return Geometry(self.start.positions, self.start.cell, renewed=True)
        last, settings = self.recent[-1], self.settings
        strained = settings.cell and last.max_stress >= settings.stress_limit
        is_pulled = last.max_force >= settings.max_force or not self.constraints.are_met(last)
        if is_pulled or (strained and not self.is_at_jump()):
            return self._downhill()
        may_renew = settings.cell and not self.keeps_volume and self.renewals < _MOST_RENEWALS
        if may_renew and not last.renewed:
            return Geometry(last.positions, last.cell, renewed=True)
        return None

    def pauses_before(self, geometry: Geometry) -> bool:
        """Whether `max_steps` ends the job here. A resume then gets as many moves again."""
        return not geometry.renewed and self.moves > 0 and self.moves % self.settings.max_steps == 0

    def doubts(self, setup: Setup) -> list[str]:
        notes = []
        if self.settings.max_force < (error := setup.method.force_error):
            notes.append(
                f"relax.max_force is below the {error * Hartree / Bohr:.2g} eV/angstrom by which "
                "the fragments' forces may err; raise it, or widen method.halo"
            )
        if self.settings.cell and (reason := why_no_pressure(setup)):
            notes.append(f"relax.cell: {reason}")
        if guessed := ["abc"[axis] for axis in self.held_axes if axis not in self.start.open_axes]:
            notes.append(
                f"the cell is not relaxed along {' and '.join(guessed)}, where it has vacuum; if "
                "these are the layers of a crystal, start with them closer together"
            )
        if self.is_at_jump():
            notes.append(
                "the stress jumps across zero as plane waves enter the basis, and cannot get below "
                "relax.max_stress; raise method.cutoff or method.kpoints"
            )
        return notes

    def is_at_jump(self) -> bool:
        """Whether the stress changes sign between two cells that are all but the same."""
        if not self.recent or (last := self.recent[-1]).max_stress < self.settings.stress_limit:
            return False
        return any(
            np.abs(self._slope(step).stress - self._slope(last).stress).max()
            > _STIFFEST * strain(step.cell, last.cell)
            for step in self._opposite()
        )

    def _opposite(self) -> list[Step]:
        """The settled steps whose stress opposes the last step's, if that step is settled too."""
        if (last := self.recent[-1]) not in self.settled:
            return []
        stress = self._slope(last).stress
        return [step for step in self.settled if np.vdot(self._slope(step).stress, stress) < 0]

    def _longest_move(self) -> float:
        """The limit on a move, in Å. It bisects a jump of the stress, across which BFGS swings."""
        if len(opposite := self._opposite()) < _SWINGS:
            return LONGEST_MOVE
        last = self._slope(self.recent[-1]).coordinates
        nearest = min(longest_row(self._slope(step).coordinates - last) for step in opposite)
        return min(LONGEST_MOVE, nearest / 2)

    def _downhill(self) -> Geometry:
        last, slopes = self.recent[-1], [self._slope(step) for step in self.recent]
        moves = np.diff([slope.coordinates for slope in slopes], axis=0)
        changes = np.diff([slope.gradient for slope in slopes], axis=0)
        move = bfgs_move(slopes[-1].gradient, moves, changes)
        if (length := longest_row(move)) > (longest := self._longest_move()):
            move *= longest / length
        atoms = self._atoms(last)
        self._filtered(atoms).set_positions((slopes[-1].coordinates + move).reshape(-1, 3))
        if self.held_axes:  # The remembered steps may be of a release that held no axes.
            cell = self._cell(last)
            change = np.linalg.solve(cell, atoms.cell.array) - np.eye(3)
            atoms.set_cell(cell + cell @ self._free_part(change), scale_atoms=True)
        cell = atoms.cell.array / Bohr if self.settings.cell else last.cell
        wanted = Geometry(atoms.positions / Bohr, cell, renewed=False)
        return self.constraints.allowed(last, wanted, self.settings.cell)

    def _slope(self, step: Step) -> _Slope:
        if step not in self._slopes:
            atoms, stress = self._atoms(step), self._free_stress(step, step.forces, step.stress)
            atoms.calc = SinglePointCalculator(
                atoms,
                forces=self.constraints.free_forces(step, step.forces) * (Hartree / Bohr),
                stress=full_3x3_to_voigt_6_stress(stress) * (Hartree / Bohr**3),
            )
            free = self._filtered(atoms)
            coordinates, gradient = free.get_positions().ravel(), -free.get_forces().ravel()
            self._slopes[step] = _Slope(coordinates, gradient, stress)
        return self._slopes[step]

    def _filtered(self, atoms: Atoms) -> Any:
        """The atoms, or for a free cell ASE's filter that adds the strain to their positions."""
        if not self.settings.cell:
            return atoms
        length = _STRAIN_LENGTH * np.sqrt(len(atoms))
        return FrechetCellFilter(atoms, exp_cell_factor=length, orig_cell=self.start.cell * Bohr)

    def _cell(self, geometry: Geometry) -> Array:
        """The cell in Å, with the first box along open axes, since a new box is no strain."""
        return self.start.with_lattice(geometry.cell) * Bohr

    def _atoms(self, geometry: Geometry) -> Atoms:
        return Atoms(self.start.numbers, geometry.positions * Bohr, cell=self._cell(geometry))

    def _free_stress(self, geometry: Geometry, forces: Array, stress: Array) -> Array:
        if self.settings.cell:
            stress = self.constraints.free_stress(geometry, forces, stress)
        return self._free_part(stress)

    def _free_part(self, tensor: Array) -> Array:
        """The free part of a stress or a strain: its shear, or its part along a slab or a wire."""
        if self.keeps_volume:
            return tensor - np.trace(tensor) / 3 * np.eye(3)
        if not self.held_axes:
            return tensor
        is_free = tuple(axis not in self.held_axes for axis in range(3))
        projector = periodic_projector(self.start.cell, is_free)
        return projector @ tensor @ projector


def _check_drift(setup: Setup, constraints: Constraints) -> None:
    assert setup.ions and setup.particles is not None
    charge, direction = setup.ions.valences.sum() - setup.particles, setup.fermions.electric_field
    if direction is not None and abs(charge) > _NEUTRAL and constraints.lets_drift(direction):
        raise InputError(
            f"cannot relax: the field would pull this ion of charge {charge:+g} along for ever, so "
            "there is no minimum; hold an atom with relax.fixed, or remove system.electric_field"
        )


def longest_row(move: Array) -> float:
    """The largest length among the atoms' vectors, in an array of any shape."""
    return float(np.linalg.norm(move.reshape(-1, 3), axis=1).max())


def bfgs_move(gradient: Array, moves: Array, changes: Array) -> Array:
    """−H⁻¹ g, from earlier moves s and the changes y of the gradient, by the two-loop recursion."""
    # BFGS needs a positive curvature s·y along every move that it remembers.
    first = np.flatnonzero(np.vecdot(moves, changes) <= 0).max(initial=-1) + 1
    pairs = list(zip(moves[first:], changes[first:], strict=True))
    direction, weights = gradient.copy(), []
    for s, y in reversed(pairs):
        weights.append((s @ direction) / (s @ y))
        direction -= weights[-1] * y
    direction /= _curvature(moves, changes)
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - (y @ direction) / (s @ y)) * s
    return -direction


def _curvature(moves: Array, changes: Array) -> float:
    """The curvature of unexplored directions: y·y/s·y of the last move, as in eq. (7.20).

    With a constant in its place, soft solids take far longer.
    """
    for move, change in zip(moves[::-1], changes[::-1], strict=True):
        if move.any():
            overlap, square = move @ change, change @ change
            ratio = square / overlap if overlap > 0 else np.sqrt(square / (move @ move))
            return float(np.clip(ratio, *_CURVATURES))
    return _FIRST_CURVATURE
