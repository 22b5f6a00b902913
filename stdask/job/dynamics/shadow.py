"""The input density as a dynamical variable, so that one pass a step conserves the energy.

This is the shadow, or extended-Lagrangian, dynamics of Niklasson, J. Chem. Phys. 147, 054103
(2017). Let δ be the input density less the free atoms, and P r the preconditioned residual of a
step's first pass. Then δ follows the atoms as if on a stiff spring:

    δ(t + 1) = 2 δ(t) − δ(t − 1) + κ share P r + α Σ_k c_k δ(t − k).

Apart from the last term, which damps noise, this is reversible in time, and so the energy does not
drift. The pass's energy is that of Harris and Foulkes, and its forces are that energy's gradient.

A residual above `State.enough` gets further passes. They improve the forces, but leave δ alone,
for each change of the rule would set δ ringing, at the cost of the atoms' energy. If the residual
is far above, the loop converges, and δ begins anew. It also does so if it keeps needing further
passes after a bond has broken: the sudden growth of the moments leaves it ringing for long.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stdask.job.diagnosis.low_spin import MOMENTS
from stdask.job.stepping.bonding import bonding_charge, density_with
from stdask.parallel.executor import Executor
from stdask.parallel.field import dot
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import total
from stdask.parallel.spectral import resample
from stdask.scf.history import combined
from stdask.scf.problem import leeway
from stdask.scf.state import Iteration, State
from stdask.setup.setup import Setup
from stdask.solvers.interface import MinimisedMethod, SolverState
from stdask.solvers.levels import ROUGH_FORCE_ERROR
from stdask.storage.parts import load_parts, part_variables
from stdask.storage.result import Contents
from stdask.storage.stores import Variable
from stdask.terms.parts import Density


class _Spring(NamedTuple):
    """κ, α and the c_k, from Niklasson et al., J. Chem. Phys. 130, 214109 (2009), table I."""

    stiffness: float
    damping: float
    weights: tuple[int, ...]
    most_share: float
    """δ is stable while the share, times the dielectric response that P leaves, is below 2."""


# P leaves a response of about 3 in water, and 2 in aluminium. A metal's δ slowly rings up unless
# it is damped more, which would in turn drain the quick vibrations of molecules.
_USUAL = _Spring(1.82, 0.018, (-6, 14, -8, -3, 4, -1), 0.6)
_IN_METALS = _Spring(1.75, 0.057, (-3, 6, -2, -2, 1, 0), 0.75)
_DEPTH = len(_USUAL.weights)
# A step with this residual has forces that err by about 0.015 eV/Å in water, and 0.007 in metals.
_ENOUGH = 2e-3
# A step may leave this multiple of it in periodic fragments, whose noise alone nearly reaches that,
# and in hot matter, whose forces are far larger.
_WIDER_LEEWAY = 3.0
# After a step of several passes, the share falls by the first factor if δ swings from step to
# step, and else it rises by the second. It stays above the third number.
_FALL, _RISE, _LEAST_SHARE = 0.75, 1.03, 0.02
# δ swings if the cosine between two successive accelerations is below this.
_SWINGING = -0.5
# With revised moments, δ begins anew at this `Shadow.unrest`. Those steps have cost about as many
# further passes as a new beginning does.
_MOST_UNREST = 5


@dataclass(frozen=True, eq=False)
class Shadow:
    """The last few δ, each times the cell's volume. The first is that of the step under way.

    It takes two converged steps to set δ in motion. After the first, there is only its own δ.
    """

    charges: tuple[Density, ...] = ()
    share: float = 1.0
    """The share of P r that drives δ, as a fraction of the spring's `most_share`."""
    solver: SolverState | None = None
    unrest: int = 0
    """A count that rises with each step of several passes, and falls with each step of one."""

    @classmethod
    def load(cls, group: Any, layout: Layout, executor: Executor) -> "Shadow":
        """The shadow whose `contents` are in a Zarr group, or an empty one."""
        if not (facts := group.attrs.get("shadow")):
            return cls()
        roles = [role for role in map(_role, range(_DEPTH)) if role in group]
        charges = [Density(load_parts(group, facts["parts"], role, layout)) for role in roles]
        return cls(_kept(charges, executor), facts["share"], unrest=facts["unrest"])

    def contents(self) -> Contents:
        variables: dict[str, Variable] = {}
        for age, charge in enumerate(self.charges):
            variables |= part_variables(charge, _role(age), dtype=np.float32)
        if not variables:
            return Contents({}, {"shadow": None})
        facts = {"parts": [*self.charges[0].parts], "share": self.share, "unrest": self.unrest}
        return Contents(variables, {"shadow": facts})

    def earlier(self) -> "Shadow":
        """A shadow whose `start` solves the last step again, and to the full tolerance."""
        return replace(self, charges=self.charges[1:2] or self.charges)

    def on(self, layout: Layout, executor: Executor) -> "Shadow":
        """The same δ on another grid of the same cell."""
        charges = [
            charge.on_grid(lambda part: resample(part, layout.shape).regroup(layout))
            for charge in self.charges
        ]
        return Shadow(_kept(charges, executor), self.share)

    def start(self, setup: Setup, atoms: Density, executor: Executor) -> State | None:
        """The loop's start, given the free `atoms`. None if no step has been solved yet."""
        if not self.charges:
            return None
        density = density_with(self.charges[0], atoms, setup, executor)
        is_under_way = len(self.charges) == _DEPTH and not self._rings(setup)
        enough = enough_residual(setup) if is_under_way else 0.0
        return State(density, solver=self.solver, expected_residual=_ENOUGH / 2, enough=enough)

    def after(self, setup: Setup, atoms: Density, last: Iteration, executor: Executor) -> "Shadow":
        """The shadow for the next step, once this step's loop has ended with `last`."""
        solved, share = bonding_charge(last, atoms, setup.grid), self.share
        records, enough = last.state.records, enough_residual(setup)
        unrest = max(self.unrest + (1 if len(records) > 1 else -1), 0)
        if len(self.charges) < _DEPTH:
            charges, unrest = self._begun(solved), 0
        elif not enough or isinstance(setup.method, MinimisedMethod):
            # The loop has gone all the way, so its step needs no share.
            charges = self._moved(_spring_of(setup), self._way_to(solved), 1.0)
        elif self._rings(setup):
            charges = [solved]
        else:
            if records[0].residual > enough:
                share = self._adapted_share(self._way_to(solved), executor)
            charges = self._after_passes(setup, last.state, solved, share)
        return Shadow(_kept(charges, executor), share, last.state.solver, unrest)

    def _after_passes(
        self, setup: Setup, state: State, solved: Density, share: float
    ) -> list[Density]:
        """The δ that the first pass drives, or only `solved` if the loop had to converge."""
        records, steps, spring = state.records, state.history.steps, _spring_of(setup)
        if len(records) == 1:
            first = self._way_to(solved)
        elif leeway(enough_residual(setup), records) and len(steps) == len(records) - 1:
            first = steps[0].on_grid(lambda part: part.map(np.multiply, setup.grid.volume))
        else:
            return [solved]
        scale = share * spring.most_share / setup.method.mixing.first_share
        return self._moved(spring, first, scale)

    def _rings(self, setup: Setup) -> bool:
        """Whether moments that the run has found itself keep δ from following in one pass."""
        return self.unrest >= _MOST_UNREST and MOMENTS in (setup.revisions or ())

    def _begun(self, solved: Density) -> list[Density]:
        """The δ on the line through the first two solutions, on which the damping vanishes."""
        if not self.charges:
            return [solved]
        ages = np.arange(_DEPTH)[:, None]
        return [combined(solved, 2 - age.item(), age - 1, self.charges) for age in ages]

    def _way_to(self, solved: Density) -> Density:
        return solved.map(np.subtract, self.charges[0])

    def _moved(self, spring: _Spring, step: Density, share: float) -> list[Density]:
        weights = spring.damping * np.array(spring.weights)
        weights[:2] += 2, -1
        return [combined(step, spring.stiffness * share, weights, self.charges), *self.charges[:-1]]

    def _adapted_share(self, step: Density, executor: Executor) -> float:
        """A smaller share if `step` opposes δ's last acceleration, for then δ is unstable."""
        acceleration = combined(self.charges[0], 1, np.array([-2, 1]), self.charges[1:3])
        pairs = ((step, acceleration), (step, step), (acceleration, acceleration))
        sums = (total([part.total() for part in a.map(dot, b).named()]) for a, b in pairs)
        overlap, *squares = executor.run(*sums)
        swings = overlap < _SWINGING * np.sqrt(np.prod(squares))
        return float(np.clip((_FALL if swings else _RISE) * self.share, _LEAST_SHARE, 1.0))


def enough_residual(setup: Setup) -> float:
    """The residual that ends a step. It is zero if the input asks for a tolerance of its own."""
    given = setup.given or setup.settings
    keys = {"scf.tolerance", "scf.energy_tolerance"} - set(setup.revisions or ())
    if not all(map(given.leaves_open, keys)):
        return 0.0
    has_leeway = setup.method.force_error > ROUGH_FORCE_ERROR or setup.settings.method.is_hot
    return _ENOUGH * (_WIDER_LEEWAY if has_leeway else 1)


def _spring_of(setup: Setup) -> _Spring:
    return _IN_METALS if setup.fermions.is_metal else _USUAL


def _kept(charges: list[Density], executor: Executor) -> tuple[Density, ...]:
    executor.run(keep=[part for charge in charges for part in charge.fields])
    return tuple(charges)


def _role(age: int) -> str:
    return f"shadow_{age}"
