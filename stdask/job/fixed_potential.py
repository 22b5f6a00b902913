"""Kohn–Sham orbitals in a potential that no longer changes: that of a run, or a stored one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from ase.units import Hartree

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.calculation import Calculation
from stdask.job.planning.plan import check_fits
from stdask.job.stored import StoredResult
from stdask.orbitals.band_edges import Zone, levels_near_edges
from stdask.orbitals.dos import LevelWindow
from stdask.orbitals.mesh_levels import BandGap
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Advance, Executor, Runner
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy
from stdask.scf.state import Iteration
from stdask.setup.setup import Setup
from stdask.solvers.interface import MixedMethod
from stdask.solvers.levels import (
    BandSolver,
    ElectronicStructure,
    LevelMethod,
    LevelSolver,
    LevelWeight,
    energy_scale,
)
from stdask.storage.levels import read_levels
from stdask.terms.parts import Potential
from stdask.words import by

# How far above μ levels are reported, and the least width of their lines in the density of
# states. Both are in units of `energy_scale`, which among atoms is one hartree.
_REACH, _LEAST_WIDTH = 5 / Hartree, 2e-3
# The tolerance of a pass that only gives levels. It is loose, for they err by its square.
_TOLERANCE = 5e-4


@dataclass(eq=False)
class FixedPotential:
    """Levels and orbitals in one potential. The solver runs only when something needs it."""

    setup: Setup
    solver: LevelSolver
    runner: Runner
    potential: Potential
    mu: float
    state: Any = None
    """The solver's state after it has solved in this potential, or None before that."""
    known: ElectronicStructure | None = None
    advance: Advance | None = None
    residual: float = 0.0

    @classmethod
    def of_run(cls, calculation: Calculation, last: Iteration) -> "FixedPotential":
        setup, solver = calculation.setup, calculation.problem.solver
        require_orbitals(setup, isinstance(solver, LevelSolver))
        assert isinstance(solver, LevelSolver)
        runner, record, state = calculation.executor, last.record, last.state.solver
        return cls(
            setup, solver, runner, last.potential, record.mu, state, residual=record.residual
        )

    @classmethod
    def of_result(
        cls, result: StoredResult, executor: Executor, advance: Advance | None = None
    ) -> "FixedPotential":
        require_orbitals(result.setup, result.has_orbitals)
        check_fits(result.setup, executor.resources)
        method, layout = result.setup.method, result.setup.layout(executor.resources)
        assert isinstance(method, MixedMethod)
        setup = replace(result.setup, fermions=method.sampled(result.fermions))
        potential = result.potential.on_grid(lambda part: part.regroup(layout))
        executor.run(keep=potential.fields)
        solver, known = method.solver(setup.fermions, executor, advance), read_levels(result.store)
        assert isinstance(solver, LevelSolver)
        return cls(setup, solver, executor, potential, result.facts["mu"], None, known, advance)

    @property
    def window(self) -> LevelWindow:
        method, scale = self.setup.settings.method, energy_scale(self.setup.fermions)
        line = Smearing(max(method.smearing, _LEAST_WIDTH * scale), method.occupation)
        return LevelWindow(self.mu, _REACH * scale, line.monotonic, self.residual)

    @property
    def band_solver(self) -> BandSolver:
        require_whole(self.setup)
        assert isinstance(self.solver, BandSolver)
        return self.solver

    def levels(self, thrifty: bool = False) -> ElectronicStructure:
        """The levels up to the top of `window`; if `thrifty`, only as far as they come cheaply."""
        window, known = self.window, self.known
        # The last point of the axis may lie a fraction of a line's width below the top.
        least = self.mu + window.reach - window.line.width / 4
        if not known or not (thrifty or known.dos.levels[-1] >= least):
            known = self.solver.electronic_structure(self._pass(), window, thrifty)
        self.known = known
        return known

    def gap(self, *elsewhere: Array) -> BandGap | None:
        """A whole cell's gap, sought on and between its k-points and in eigenvalues `elsewhere`."""
        mesh = self.levels(thrifty=True).mesh
        method, fermions = self.setup.method, self.setup.fermions
        if not (mesh and (gap := mesh.gap(*elsewhere))):
            return None
        assert isinstance(method, LevelMethod)
        if not gap.size or max(method.mesh) == 1:
            return gap
        symmetry = fermions.symmetry or method.sampled(fermions).symmetry
        zone = Zone(fermions.grid.cell, method.mesh, symmetry.rotations if symmetry else None)
        solve = partial(self.energies, count=int(mesh.filled_bands.max()) + 1)
        return mesh.gap(*elsewhere, levels_near_edges(mesh, zone, solve, energy_scale(fermions)))

    def eigenproblems(self, kpoints: Array, count: int) -> Sequence[Lazy]:
        """A task for `count` bands at each spin and k-point, spread evenly over the workers."""
        points = list(map(tuple, kpoints.tolist()))
        tasks = self.band_solver.eigenproblems(self.potential, points, count)
        for number, task in enumerate(tasks):
            task.home = (number + 0.5) / len(tasks)
        return tasks

    def energies(self, kpoints: Array, count: int) -> Array:
        """Band energies, as spins × k-points × at least `count` bands. No orbital is kept."""
        tasks = self.eigenproblems(kpoints, count)
        report, share = self.advance if self.runner.in_process else None, 1 / len(tasks)
        calls = (Lazy(_energies, task, report, share).beside(task) for task in tasks)
        energies = self.runner.run(*calls, advance=self.advance)
        return np.reshape(energies, (self.potential.spins, len(kpoints), -1))

    def weighted_densities(self, weights: Sequence[LevelWeight], ceiling: float) -> list[Field]:
        """A field Σ weight(ε) |ψ|² for each of `weights`, which vanish above `ceiling`."""
        return self.solver.weighted_densities(self._pass(), weights, ceiling)

    def _pass(self) -> Any:
        self.state = self.state or self.solver.solve(self.potential, None, _TOLERANCE, 0.0).state
        return self.state


def _energies(solved: tuple[Any, Array], advance: Advance | None, share: float) -> Array:
    if advance:
        advance(share)
    return solved[1]


def require_orbitals(setup: Setup, has_orbitals: bool) -> None:
    if not has_orbitals:
        raise InputError(
            f'the method "{setup.settings.method.name}" has no orbitals, and so no levels; '
            'use the method "kohn-sham"'
        )


def require_whole(setup: Setup) -> None:
    if isinstance(setup.method, LevelMethod) and setup.method.is_cut:
        counts = by(setup.method.counts)
        raise InputError(
            f"the cell was cut into {counts} fragments, whose levels are their own and belong to "
            "no k-point of the cell; only their density of states is the cell's. For single levels "
            "and bands, run with method.fragment = inf"
        )
