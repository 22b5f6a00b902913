"""One structure of a comparison: where its atoms are, and how a group solves it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stdask.arrays import Array
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.broken_bond import BondWatch, has_stated_moment
from stdask.job.diagnosis.low_spin import MOMENTS, lower_spin
from stdask.job.diagnosis.revision import Revision, revise
from stdask.job.run import Observer
from stdask.job.stepping.warm_start import WarmStart
from stdask.job.studies.bench import Bench, Solved
from stdask.scf.state import Iteration
from stdask.setup.moving import MovingSetup
from stdask.setup.setup import Setup
from stdask.solvers.levels import LevelSolver
from stdask.storage.answers import Answer

# A logged answer serves for a structure that is within so many bohr of its own.
_SAME_PLACE = 1e-8
# With spin, a structure starts from another lane's solution only within so many bohr of it. From
# farther away, the magnetic state could depend on which group has solved what.
_SAME_MAGNET = 0.2
_METAL = "method.metal"


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the atoms of a study's set-up are in one of its structures, in bohr."""

    positions: Array
    cell: Array | None = None
    lane: int | None = None
    """Structures of the same lane continue each other from round to round, on the same group."""
    name: str = ""
    """What messages call the structure, if not by its place in the round."""
    moments: Array | None = None
    """With spin, each atom's starting moment, in place of the set-up's."""

    def applied_to(self, base: Setup) -> Setup:
        # `moved` would settle the boundary, which a study may still revise.
        setup = replace(base.moved(self.positions, self.cell), given=base.given)
        if self.moments is None or base.moments is None:
            return setup
        fermions = replace(setup.fermions, moments=self.moments)
        return replace(setup, moments=self.moments, fermions=fermions)


@dataclass(frozen=True, eq=False)
class PlacedOrder:
    """One structure of a round, as a group gets it. The group's `common` is the set-up."""

    blank: Answer
    place: Placement

    def is_met_by(self, answer: Answer) -> bool:
        """Whether a logged answer is for this set-up and these positions."""
        place = self.place
        if answer.source != self.blank.source or answer.positions.shape != place.positions.shape:
            return False
        misses = [answer.positions - place.positions]
        misses += [] if place.cell is None else [answer.cell - place.cell]
        return all(np.abs(miss).max() < _SAME_PLACE for miss in misses)

    def answer(self, bench: Bench) -> Answer:
        base: Setup = bench.common
        setup, is_first = self.place.applied_to(base), self.blank.round == self.blank.index == 0
        if setup.given and (setup.revisions or {}).get(_METAL) is False:
            # The first structure has shown a gap, but this one may still be a metal.
            setup = replace(setup, given=setup.given.with_keys({_METAL: None}))
        watch = bench.watches.setdefault(self.place.lane, BondWatch())
        warm, reviser = self._warm_start(bench, setup), partial(_shared_revision, is_first, watch)
        run = bench.run_for(setup, warm, reviser)
        bench.recent.pop(self.place.lane, None)  # Old orbitals need not outlive the first pass.
        is_warm, warm = run.start is not None, WarmStart(warm.earlier)
        solved = Solved.of(run)
        if is_warm and not solved.last.record.converged:
            del solved
            warm = WarmStart()
            solved = Solved.of(bench.run_for(setup, warm, reviser))
        answer = solved.answer(self.blank)
        if not answer.converged:
            return answer
        bench.remember(self.place.lane, warm, solved)
        solver, notes = solved.calculation.problem.solver, MovingSetup(setup, base, base).doubts()
        gap = 0.0
        if isinstance(solver, LevelSolver):
            gap = solver.fermi_edge(solved.last.state.solver).gap
        return replace(answer, warnings=answer.warnings + notes, measured={"gap": gap})

    def _warm_start(self, bench: Bench, setup: Setup) -> WarmStart:
        """That of the structure's lane, or else of what the group has solved last."""
        lane = self.place.lane
        if lane is not None and lane in bench.recent:
            return bench.recent[lane].warm
        if not bench.recent:
            return WarmStart()
        last = next(reversed(bench.recent.values()))
        if setup.fermions.spin and not _is_same_magnet(setup, last.setup):
            return WarmStart()
        return last.warm if lane is None else replace(last.warm, earlier=last.warm.earlier[-1:])


def _is_same_magnet(setup: Setup, other: Setup) -> bool:
    assert setup.ions and other.ions and setup.moments is not None and other.moments is not None
    is_near = np.abs(setup.ions.positions - other.ions.positions).max() < _SAME_MAGNET
    is_alike = np.array_equal(setup.moments, other.moments)
    return bool(is_near and is_alike and np.array_equal(setup.grid.cell, other.grid.cell))


def _shared_revision(
    is_first: bool, watch: BondWatch, calculation: Calculation, last: Iteration
) -> Revision | None:
    """The revision that one structure asks of all.

    A metal's k-points also serve a gap, but not the other way round. So only the first structure
    may give them up, and only once. It alone tries a lower spin, too. Any structure may find a
    broken bond, whose ends then join the starting moments that all share.
    """
    made = calculation.setup.revisions or {}

    def allows(revision: Revision) -> bool:
        if revision.keys.get(_METAL) is False:
            return is_first and made.get(_METAL) is None
        return any(made.get(key) != value for key, value in revision.keys.items())

    if change := revise(calculation, last, allows):
        return change[0]
    may_retry = is_first and last.record.converged
    lower = lower_spin(calculation, last, Observer().remarked) if may_retry else None
    revision = lower.revision if lower else None
    # Shared moments would overrule those of a path's ends, which may differ on purpose.
    may_look = not (lower or has_stated_moment(calculation.setup).any())
    if may_look and (lower := watch.lower_state(calculation, last, Observer().remarked)):
        revision = _with_earlier_ends(lower.revision, made.get(MOMENTS))
    return revision if revision and allows(revision) else None


def _with_earlier_ends(revision: Revision, earlier: object) -> Revision | None:
    """A broken bond's revision, joined to the `earlier` moments. None if it adds no atom."""
    if earlier is None:
        return revision
    old, new = np.array(earlier), np.array(revision.keys[MOMENTS])
    if not new[old == 0].any():
        return None
    moments = np.where(old != 0, old, -new if old @ new < 0 else new)
    return revision._replace(keys={**revision.keys, MOMENTS: tuple(moments.tolist())})
