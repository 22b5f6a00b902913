"""A start for the loop after the atoms have moved, from the solutions at their last positions.

The free atoms' densities move with them. What bonding adds to those is extrapolated, with the
weights that best give the new positions from the old: Alfè, Comput. Phys. Commun. 118, 31 (1999).
"""

from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Array
from stdask.job.stepping.bonding import bonding_charge, density_with, faded_atoms
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import resample
from stdask.scf.history import weighted_sum
from stdask.scf.state import Iteration, State
from stdask.setup.moving import MESH_STRAIN, strain
from stdask.setup.setup import Setup
from stdask.solvers.interface import SINGLE_PRECISION_TOLERANCE, SolverState
from stdask.solvers.levels import LevelMethod
from stdask.system.grid import Grid
from stdask.terms.parts import Density

FARTHEST_STEP = 2.0
"""After a step of more bohr than this, the old bonds and moments would mislead the loop."""
# The number of earlier solutions that are kept.
_DEPTH = 6
# The fit of the weights is damped: a weight of one must buy this share of the step in accuracy.
_RIDGE = 1e-3
# The residual that a warm start typically has after a step of dynamics or of a relaxation.
_EXPECTED_RESIDUAL = 3e-4
# Below a step of this many bohr the tolerance shrinks with it, or the loop would not notice it.
_SMALL_STEP = 0.004
# The length of a typical bond in bohr, which turns a strain into a step.
_BOND = 4.0
# A solution with less than this share of the first guess's largest moment has lost all moments.
_LOST_SHARE = 0.05
# Lost moments are tried again after this strain, or once an atom has moved this many bohr.
_STRAIN_FOR_MOMENTS, _MOVE_FOR_MOMENTS = 0.005, 0.3


@dataclass(frozen=True, eq=False)
class Bonding:
    """A converged density less that of the free atoms, times the cell's volume."""

    grid: Grid
    fractions: Array
    """The atoms' fractional coordinates."""
    charge: Density
    unpolarised_since: "Bonding | None" = None
    """If the guess had moments but this solution has none: the last one to try that guess."""


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The last few solutions for the same atoms, oldest first, and the solver's last state."""

    earlier: tuple[Bonding, ...] = ()
    solver: SolverState | None = None

    def after(self, setup: Setup, last: Iteration, executor: Executor) -> "WarmStart":
        """The warm start that knows one more solution."""
        charge = bonding_charge(last, faded_atoms(setup, last.density.layout), setup.grid)
        executor.run(keep=charge.fields)
        alike = self.earlier if self._is_near(setup) and self._has_shape(setup) else ()
        latest = Bonding(setup.grid, _fractions(setup), charge)
        if _has_lost_its_moments(setup, last):
            is_tried = not self._is_near(setup) or self._may_regain_moments(setup)
            since = None if is_tried else self.earlier[-1].unpolarised_since
            latest = replace(latest, unpolarised_since=since or replace(latest, charge=Density()))
        return WarmStart((*alike, latest)[-_DEPTH:], last.state.solver)

    def state(self, setup: Setup, layout: Layout, executor: Executor) -> State | None:
        """The loop's start, or None if the atoms have moved too far or may regain their moments."""
        if not self._is_near(setup) or self._may_regain_moments(setup):
            return None
        first, *others = (solution.charge for solution in self.earlier)
        bonding = first.map(weighted_sum, others, self._weights(setup))
        if not self._has_shape(setup):
            bonding = bonding.on_grid(lambda part: resample(part, layout.shape))
        bonding = bonding.on_grid(lambda part: part.regroup(layout))
        share = self._tolerance_share(setup)
        return State(
            density_with(bonding, faded_atoms(setup, layout), setup, executor),
            solver=self.solver if self._has_shape(setup) else None,
            expected_residual=share * _EXPECTED_RESIDUAL,
            tolerance_share=share,
        )

    def _has_shape(self, setup: Setup) -> bool:
        return self.earlier[-1].grid.shape == setup.grid.shape

    def _is_near(self, setup: Setup) -> bool:
        if not self.earlier or strain(self.earlier[-1].grid.cell, setup.grid.cell) > MESH_STRAIN:
            return False
        return self._longest_step(setup) <= FARTHEST_STEP

    def _may_regain_moments(self, setup: Setup) -> bool:
        """Whether an unpolarised system has moved far enough to try its first moments again."""
        if not (since := self.earlier[-1].unpolarised_since):
            return False
        is_strained = strain(since.grid.cell, setup.grid.cell) > _STRAIN_FOR_MOMENTS
        return is_strained or _farthest_move(since, setup) > _MOVE_FOR_MOMENTS

    def _tolerance_share(self, setup: Setup) -> float:
        """The factor on the loop's tolerance. Only uncut orbitals gain from a tighter one."""
        if not isinstance(setup.method, LevelMethod) or setup.method.is_cut:
            return 1.0
        least = SINGLE_PRECISION_TOLERANCE / setup.settings.scf.tolerance
        return min(1.0, max(self._longest_step(setup) / _SMALL_STEP, (1 + 1e-9) * least))

    def _longest_step(self, setup: Setup) -> float:
        """The longest move since the last solution: of an atom, or of a bond's end by strain."""
        last = self.earlier[-1]
        return max(_farthest_move(last, setup), _BOND * strain(last.grid.cell, setup.grid.cell))

    def _weights(self, setup: Setup) -> Array:
        """The weights, of sum one, with which the earlier geometries best give the new one."""
        cell = setup.grid.cell
        # A strain moves each atom against its neighbours, which lie about this far away.
        lever = np.sqrt(setup.atom_count) * np.cbrt(setup.grid.volume / setup.atom_count)
        geometries = [(solution.fractions, solution.grid.cell) for solution in self.earlier]
        *older, last, new = (
            np.append(fractions @ cell, lever * np.linalg.solve(cell, vectors))
            for fractions, vectors in [*geometries, (_fractions(setup), cell)]
        )
        steps, step = np.reshape(older, (-1, len(last))) - last, new - last
        ridge = (_RIDGE**2 * (step @ step) + 1e-14) * np.eye(len(steps))
        weights = np.linalg.solve(steps @ steps.T + ridge, steps @ step)
        return np.append(weights, 1 - weights.sum())


def _farthest_move(earlier: Bonding, setup: Setup) -> float:
    moves = (_fractions(setup) - earlier.fractions) @ setup.grid.cell
    return float(np.linalg.norm(moves, axis=1).max())


def _has_lost_its_moments(setup: Setup, last: Iteration) -> bool:
    if setup.moments is None or not setup.moments.any():
        return False
    return (
        last.record.diagnostics["absolute_magnetization"] < _LOST_SHARE * abs(setup.moments).max()
    )


def _fractions(setup: Setup) -> Array:
    assert setup.ions
    return (setup.ions.positions - setup.grid.origin) @ np.linalg.inv(setup.grid.cell)
