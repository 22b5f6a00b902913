"""What a dynamics saves: its steps, its checkpoints, and at the end its result."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stdask.job.describe import describe_setup, input_attributes
from stdask.job.dynamics.integrator import Integrator
from stdask.job.dynamics.shadow import Shadow
from stdask.job.journal import Journal, Mode, check_output
from stdask.job.stepping.relax import describe_fixed
from stdask.parallel.layout import Layout
from stdask.scf.state import Record, State
from stdask.setup.physics import physics
from stdask.setup.resolve import revised
from stdask.setup.setup import Setup
from stdask.storage.output import Output
from stdask.storage.progress import write_progress
from stdask.storage.result import CHOICES, INPUT_PHYSICS, JOB, Contents
from stdask.storage.steps import Geometry
from stdask.storage.stores import Variable
from stdask.storage.trajectory import Trajectory

# Steps reach the result with each checkpoint, and in any case after this many seconds.
_LONGEST_WAIT = 60.0


def check_md_output(output: Output, setup: Setup, mode: Mode) -> Setup:
    """As `check_output`, which here also refuses an input that has no dynamics."""
    Integrator.of(setup)
    return check_output(output, setup, mode, _physics)


@dataclass(kw_only=True)
class DynamicsJournal(Journal):
    """The journal of all steps. A checkpoint holds the step under way, its start and the shadow."""

    input_setup: Setup
    """The set-up of step 0, with the revisions of all steps."""
    trajectory: Trajectory
    shadow: Shadow = field(default_factory=Shadow)
    notes: list[str] = field(default_factory=list)
    """The warnings of all steps so far."""
    _flushed_at: float = field(default_factory=time.monotonic)

    def take_up(self, bookmark: Any, layout: Layout) -> None:
        """Load the shadow and the warnings from the group that `bookmark_at` gives."""
        self.shadow = Shadow.load(bookmark, layout, self.executor)
        self.notes += bookmark.attrs.get("warnings", [])

    def revise(self, setup: Setup, state: State) -> None:
        """Adopt a revised set-up. The shadow begins anew, and a resume repeats the revision."""
        assert setup.structure and setup.revisions
        self.input_setup, self.shadow = revised(self.input_setup, setup.revisions), Shadow()
        if self.trajectory.last:
            turn = Geometry(setup.structure.positions, setup.structure.cell, renewed=True)
            self.trajectory = replace(self.trajectory.turned(turn), is_published=False)
        self.setup, self.earlier = setup, None
        self.save(state)

    def note(self, state: State) -> None:
        super().note(state)
        if self.trajectory.last and not self.trajectory.is_published:
            self.save(state)
        elif time.monotonic() > self._flushed_at + _LONGEST_WAIT:
            self.flush()

    def flush(self) -> None:
        """Write the finished steps to the store at the output."""
        if not self.trajectory.last:
            return
        self.lock.confirm()
        if self.trajectory.is_published:
            self.trajectory = self.trajectory.flushed()
        else:
            layout = self.input_setup.layout(self.executor.resources)
            header = self.described(describe_setup(self.input_setup, layout), finished=False)
            self.trajectory = self.trajectory.published(
                self.output, self.lock, header, self.executor
            )
        self._flushed_at = time.monotonic()

    def write_progress(self, records: tuple[Record, ...]) -> None:
        write_progress(self.output, records, {JOB: "md", "step": self.trajectory.count})

    def write_checkpoint(self, state: State) -> None:
        self.flush()
        facts = input_attributes(self.input_setup, _physics(self.input_setup))
        self.checkpoints.save(state, Contents({}, facts) | self.bookmark(), self.executor)

    def bookmark(self) -> Contents:
        """All with which a checkpoint or a finished result can be continued."""
        notes = {"warnings": list(dict.fromkeys(self.notes))}
        return Contents(self.trajectory.bookmark(), notes) | self.shadow.contents()

    def described(self, result: Contents, finished: bool) -> Contents:
        """`result` with what a store of dynamics adds to it, apart from the steps."""
        integrator = Integrator.of(self.input_setup)
        facts = {
            JOB: "md",
            "finished": finished,
            "converged": finished,
            "settings": result.attributes["settings"] | {"md": integrator.attributes()},
            "summary": [*result.attributes["summary"], *map(list, integrator.summary())],
            "degrees_of_freedom": integrator.freedom.count,
            "warnings": list(dict.fromkeys([*self.input_setup.doubts, *self.notes])),
            INPUT_PHYSICS: _physics(self.input_setup),
            CHOICES: self.input_setup.choices,
        }
        masses = Variable(("atom",), np.asarray(integrator.masses), "m_e")
        result |= describe_fixed(integrator.freedom.constraints)
        return result | Contents({"masses": masses}, facts)


def _physics(setup: Setup) -> dict[str, str]:
    return physics(setup) | Integrator.of(setup).physics()
