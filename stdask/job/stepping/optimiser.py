"""From the steps of a relaxation to the next geometry, by ASE's limited-memory BFGS.

It has no state: the last steps are replayed each time, so a resumed relaxation takes the same path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS
from ase.parallel import DummyMPI
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.relax import RelaxSettings
from stdask.input.settings import Settings
from stdask.job.observables.forces import why_no_forces
from stdask.job.stepping.constraints import Constraints
from stdask.setup.moving import strain
from stdask.setup.setup import Setup
from stdask.storage.steps import Geometry, Step
from stdask.system.boundary import periodic_projector
from stdask.system.structure import Structure

_MEMORY, _SWINGS = 30, 4
_LONGEST_MOVE = 0.2  # Å
# In eV/Å²: the curvature that is assumed at first, and the range of later estimates.
_FIRST_CURVATURE, _CURVATURES = 50.0, (1.0, 100.0)
# In Å. Times √atoms, it makes a strain about as stiff as a displacement, in a cell of any size.
_STRAIN_LENGTH = 2.0
# Fresh set-ups could alternate between two meshes of k-points for ever.
_MOST_RENEWALS = 2
# An elastic constant of 10 TPa, in atomic units: far beyond that of any solid.
_STIFFEST = 0.34
# In electrons: what rounding may leave of no charge.
_NEUTRAL = 1e-6


@dataclass(frozen=True, eq=False)
class Optimiser:
    """The atoms at the start, what may move, and the rule for stopping."""

    start: Structure
    fixed: Array
    """Atoms × 3, along the structure's `fixed_axes`."""
    settings: RelaxSettings
    _known: WeakKeyDictionary[Step, tuple[Array, Array]] = field(default_factory=WeakKeyDictionary)
    """What `_free` has found. Each step is replayed many times, and constraints may be slow."""

    @staticmethod
    def check(settings: Settings) -> None:
        """Refuse an input without forces, before its files are read."""
        if reason := why_no_forces(settings):
            raise settings.fault(f"cannot relax: {reason}")

    @classmethod
    def of(cls, setup: Setup) -> "Optimiser":
        """Refuses what cannot be relaxed."""
        structure, relax, fault = setup.structure, setup.settings.relax, setup.settings.fault
        cls.check(setup.settings)
        assert structure
        if relax.cell and not any(structure.pbc):
            raise fault("relax.cell: an open box has no stress, and cannot be relaxed")
        if relax.cell and structure.is_isolated:
            raise fault("relax.cell: there is vacuum along every axis, and so no cell to relax")
        count = len(structure.numbers)
        if (last := max(relax.fixed or [0])) >= count:
            raise fault(f"relax.fixed: there is no atom {last}; they are numbered 0 to {count - 1}")
        fixed = np.zeros((count, 3), bool)
        if relax.fixed is not None:
            fixed[list(relax.fixed)] = True
        elif structure.fixed is not None:
            fixed = structure.fixed
        if relax.fixed == () or not relax.constraints:
            structure = replace(structure, constrained=None)
        optimiser = cls(structure, fixed, relax)
        try:
            _check_drift(setup, optimiser.constraints)
        except InputError as error:
            raise fault(str(error)) from None
        return optimiser

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints.of(self.start, self.fixed)

    @cached_property
    def held_axes(self) -> tuple[int, ...]:
        """Those of a free cell that stay, since their stress would only close the vacuum."""
        return self.start.vacuum_axes if self.settings.cell else ()

    def doubts(self) -> list[str]:
        if not (guessed := [axis for axis in self.held_axes if axis not in self.start.open_axes]):
            return []
        return [
            f"the cell is not relaxed along {' and '.join('abc'[axis] for axis in guessed)}, where "
            "it has vacuum; if these are the layers of a crystal, start with them closer together"
        ]

    def free_part(self, tensor: Array) -> Array:
        """That of a stress or a strain within the plane of a slab, or along a wire."""
        if not self.held_axes:
            return tensor
        is_free = tuple(axis not in self.held_axes for axis in range(3))
        projector = periodic_projector(self.start.cell, is_free)
        return projector @ tensor @ projector

    def max_force(self, geometry: Geometry, forces: Array) -> float:
        return float(np.linalg.norm(self.constraints.free_forces(geometry, forces), axis=1).max())

    def max_stress(self, geometry: Geometry, forces: Array, stress: Array) -> float:
        return float(np.abs(self._free_stress(geometry, forces, stress)).max())

    def following(self, steps: Sequence[Step]) -> Geometry | None:
        """The next geometry, or None if the last step is relaxed."""
        if not steps:
            return Geometry(self.start.positions, self.start.cell, renewed=True)
        last, settings = steps[-1], self.settings
        strained = settings.cell and last.max_stress >= settings.stress_limit
        is_pulled = last.max_force >= settings.max_force or not self.constraints.are_met(last)
        if is_pulled or (strained and not self.is_at_jump(steps)):
            return self._downhill(steps[-_MEMORY:], self._longest_move(steps))
        renewals = sum(step.renewed for step in steps[1:])
        if settings.cell and not last.renewed and renewals < _MOST_RENEWALS:
            return Geometry(last.positions, last.cell, renewed=True)
        return None

    def is_at_jump(self, steps: Sequence[Step]) -> bool:
        """Whether the stress changes sign between two cells that are all but the same."""
        return any(
            steps[-1].max_stress >= self.settings.stress_limit
            and np.abs(self._free(step)[1] - self._free(steps[-1])[1]).max()
            > _STIFFEST * strain(step.cell, steps[-1].cell)
            for step in self._opposite(steps)
        )

    def _opposite(self, steps: Sequence[Step]) -> list[Step]:
        """Once only the cell is left to relax: the steps whose stress opposes the last one's."""
        if not (self.settings.cell and steps):
            return []
        last, first = steps[-1], max(number for number, step in enumerate(steps) if step.renewed)
        return [
            step
            for step in steps[first:-1]
            if max(step.max_force, last.max_force) < self.settings.max_force
            and np.vdot(self._free(step)[1], self._free(last)[1]) < 0
        ]

    def _longest_move(self, steps: Sequence[Step]) -> float:
        """BFGS would swing across a jump of the stress for ever, so then the cell is bisected."""
        opposite = self._opposite(steps)
        if len(opposite) < _SWINGS:
            return _LONGEST_MOVE
        last, *others = (self._point(step).get_positions() for step in [steps[-1], *opposite])
        nearest = np.linalg.norm(np.array(others) - last, axis=2).max(axis=1).min()
        return min(_LONGEST_MOVE, nearest / 2)

    def _downhill(self, steps: Sequence[Step], longest_move: float) -> Geometry:
        points = [self._point(step) for step in steps]
        moves = np.diff([point.get_positions().ravel() for point in points], axis=0)
        changes = -np.diff([point.get_forces().ravel() for point in points], axis=0)
        # BFGS needs a positive curvature along every move that it remembers.
        overlaps = np.vecdot(moves, changes)
        first = int(np.flatnonzero(overlaps <= 0).max(initial=-1)) + 1

        atoms = self._atoms(steps[first])
        point = self._filtered(atoms)
        # Under MPI only the driver comes here, so ASE must not see the other ranks.
        optimiser = LBFGS(
            point,
            logfile=None,  # type: ignore[arg-type]
            maxstep=longest_move,
            memory=_MEMORY,
            alpha=_curvature(moves, changes),
            comm=DummyMPI(),
        )
        for step in steps[first:]:
            self._place(atoms, step)
            optimiser.step()
        if self.held_axes:  # The steps that it remembers may be of a release that held none.
            last = self._cell(steps[-1])
            change = np.linalg.solve(last, atoms.cell.array) - np.eye(3)
            atoms.set_cell(last + last @ self.free_part(change), scale_atoms=True)
        cell = atoms.cell.array / Bohr if self.settings.cell else steps[-1].cell
        wanted = Geometry(atoms.positions / Bohr, cell, renewed=False)
        return self.constraints.allowed(steps[-1], wanted, self.settings.cell)

    def _point(self, step: Step) -> Any:
        atoms = self._atoms(step)
        self._place(atoms, step)
        return self._filtered(atoms)

    def _filtered(self, atoms: Atoms) -> Any:
        if not self.settings.cell:
            return atoms
        length = _STRAIN_LENGTH * np.sqrt(len(atoms))
        return FrechetCellFilter(atoms, exp_cell_factor=length, orig_cell=self.start.cell * Bohr)

    def _cell(self, geometry: Geometry) -> Array:
        """In Å. A new box along open axes is no strain."""
        return self.start.with_lattice(geometry.cell) * Bohr

    def _atoms(self, geometry: Geometry) -> Atoms:
        return Atoms(self.start.numbers, geometry.positions * Bohr, cell=self._cell(geometry))

    def _place(self, atoms: Atoms, step: Step) -> None:
        atoms.positions, atoms.cell = step.positions * Bohr, self._cell(step)
        forces, stress = self._free(step)
        atoms.calc = SinglePointCalculator(
            atoms,
            energy=step.energy * Hartree,
            forces=forces * (Hartree / Bohr),
            stress=full_3x3_to_voigt_6_stress(stress) * (Hartree / Bohr**3),
        )

    def _free(self, step: Step) -> tuple[Array, Array]:
        """The forces and the stress that the constraints leave of a step's."""
        if step not in self._known:
            forces = self.constraints.free_forces(step, step.forces)
            self._known[step] = forces, self._free_stress(step, step.forces, step.stress)
        return self._known[step]

    def _free_stress(self, geometry: Geometry, forces: Array, stress: Array) -> Array:
        if self.settings.cell:
            stress = self.constraints.free_stress(geometry, forces, stress)
        return self.free_part(stress)


def _check_drift(setup: Setup, constraints: Constraints) -> None:
    assert setup.ions and setup.particles is not None
    charge, direction = setup.ions.valences.sum() - setup.particles, setup.fermions.electric_field
    if direction is not None and abs(charge) > _NEUTRAL and constraints.lets_drift(direction):
        raise InputError(
            f"cannot relax: the field would pull this ion of charge {charge:+g} along for ever, so "
            "there is no minimum; hold an atom with relax.fixed, or remove system.electric_field"
        )


def _curvature(moves: Array, changes: Array) -> float:
    """For directions not yet explored: y·y/s·y of the last move s and change of gradient y.

    Nocedal and Wright, Numerical Optimization, eq. (7.20). Without it, soft solids take far longer.
    """
    for move, change in zip(moves[::-1], changes[::-1], strict=True):
        if move.any():
            overlap, square = move @ change, change @ change
            ratio = square / overlap if overlap > 0 else np.sqrt(square / (move @ move))
            return float(np.clip(ratio, *_CURVATURES))
    return _FIRST_CURVATURE
