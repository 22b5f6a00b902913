"""Where one group of cores solves its structures, and keeps their warm starts.

A lane is a structure that comes back a little changed in each round, as an image of a path does.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from stdask.job.calculation import Calculation
from stdask.job.diagnosis.advice import advice
from stdask.job.diagnosis.broken_bond import BondWatch
from stdask.job.diagnosis.revision import Revision
from stdask.job.observables.forces import forces_and_stress, why_no_forces
from stdask.job.run import Observer, Run
from stdask.job.stepping.warm_start import WarmStart
from stdask.orbitals.occupations import zero_smearing_energy
from stdask.parallel.executor import Executor
from stdask.scf.state import Iteration
from stdask.setup.setup import Setup
from stdask.storage.answers import Answer

Reviser = Callable[[Calculation, Iteration], Revision | None]
"""Gives the revision of a default that an iteration calls for, if any."""


class Revised(Exception):
    """A structure calls for a revision that it must not make by itself."""

    def __init__(self, revision: Revision) -> None:
        super().__init__(revision)
        self.revision = revision


@dataclass
class QuietRun(Run):
    """A run that returns its warnings without showing them."""

    reviser: Reviser | None = None
    """If given, the run raises its revisions as `Revised`, in place of making them."""

    def warn(self, notes: list[str]) -> list[str]:
        return notes

    def _revise(self, calculation: Calculation, last: Iteration) -> bool:
        if self.reviser is None:
            return super()._revise(calculation, last)
        if revision := self.reviser(calculation, last):
            raise Revised(revision)
        return False


@dataclass(frozen=True, eq=False)
class Solved:
    """A loop that has ended, converged or not."""

    run: Run
    calculation: Calculation
    last: Iteration

    @classmethod
    def of(cls, run: Run) -> "Solved":
        return cls(run, *run.iterate())

    def answer(self, blank: Answer) -> Answer:
        """`blank` with this structure, and with its numbers or the reason why it has none."""
        setup, record = self.run.setup, self.last.record
        structure = setup.structure
        assert structure
        blank = replace(
            blank,
            numbers=structure.numbers,
            positions=structure.positions,
            cell=structure.cell,
            pbc=np.array(structure.pbc),
            charge=setup.settings.system.charge,
            iterations=len(self.last.state.records),
        )
        if not record.converged:
            residuals = [record.residual for record in self.last.state.records]
            remedy = advice({"settings": setup.resolved_settings(self.run.layout)}, residuals)
            remedy = remedy.replace("continue with --resume, or ", "")
            return replace(blank, fault=f"the loop has not converged: {remedy}")
        forces, stress, known = None, None, record.diagnostics
        if not why_no_forces(setup.settings):
            forces, stress = forces_and_stress(self.calculation, self.last)
        entropy_term, method = known.get("entropy_term", 0.0), setup.settings.method
        extrapolated = zero_smearing_energy(
            record.energy, entropy_term, method.occupation, method.smearing
        )
        density = self.last.density
        return replace(
            blank,
            converged=True,
            energy=float(record.energy),
            zero_smearing_energy=float(extrapolated),
            entropy_term=float(entropy_term),
            forces=forces,
            stress=stress,
            magnetization=float(known.get("magnetization", 0.0)),
            absolute_magnetization=float(known.get("absolute_magnetization", 0.0)),
            moments=self.calculation.local_moments(density) if density.spin else None,
            warnings=self.run.warn_of_doubts(self.calculation, self.last),
        )


class Order(Protocol):
    """One structure to be solved. It travels to the group that solves it."""

    @property
    def blank(self) -> Answer:
        """The answer before any work: which structure it is for."""

    def answer(self, bench: "Bench") -> Answer:
        """Solve the structure. This runs where the group is."""


@dataclass(frozen=True, eq=False)
class Recent:
    """The last solution of a lane, as a start for its next structure."""

    setup: Setup
    warm: WarmStart


@dataclass(eq=False)
class Bench:
    """What a group keeps from one structure to the next."""

    common: Any
    """What all structures of the study share, such as their set-up. It is sent only once."""
    executor: Executor
    recent: dict[int | None, Recent] = field(default_factory=dict)
    """By lane, with the most recent last. Structures without a lane share the lane None."""
    watches: dict[int | None, BondWatch] = field(default_factory=dict)
    """By lane: where a broken bond was last looked for."""

    def work(self, orders: Sequence[Order], lanes: set[int] | None) -> list[Answer]:
        """Solve the orders. `lanes`, if given, are the only ones that this group still has."""
        for lane in [lane for lane in self.recent if lanes is not None and lane not in lanes]:
            del self.recent[lane]
        answers = []
        for order in orders:
            start = time.perf_counter()
            try:
                answer = order.answer(self)
            except BaseException:
                self.recent.clear()  # A lost worker may have had their fields.
                raise
            answers.append(replace(answer, seconds=time.perf_counter() - start))
        return answers

    def run_for(self, setup: Setup, warm: WarmStart, reviser: Reviser | None) -> Run:
        """A run that is ready to iterate. It has a `start` if the warm start helps."""
        start = warm.state(setup, setup.layout(self.executor.resources), self.executor)
        return QuietRun(setup, self.executor, Observer(), start=start, reviser=reviser)

    def remember(self, lane: int | None, warm: WarmStart, solved: Solved) -> None:
        setup = solved.run.setup
        self.recent.pop(lane, None)
        self.recent[lane] = Recent(setup, warm.after(setup, solved.last, self.executor))
