"""What a relaxation stores beyond a run, and where a later one takes it up."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase.io.jsonio import encode

from stdask.errors import StdaskWarning
from stdask.job.journal import Journal, Mode, check_output, is_finished, stored_facts
from stdask.job.stepping.optimiser import Optimiser
from stdask.scf.state import Record, State
from stdask.setup.physics import digest, physics
from stdask.setup.resolve import revised
from stdask.setup.setup import Setup
from stdask.storage.checkpoint import Checkpoints
from stdask.storage.constraints import describe_constraints
from stdask.storage.output import Output
from stdask.storage.progress import write_progress
from stdask.storage.result import INPUT_PHYSICS, Contents, open_store
from stdask.storage.steps import (
    Geometry,
    Step,
    pending_variables,
    read_pending,
    read_steps,
    step_variables,
)
from stdask.storage.stores import Variable
from stdask.structures.constraints import names_of

_CONSTRAINTS = "relax.constraints"


@dataclass(kw_only=True)
class StepJournal(Journal):
    """The journal of one step. Its checkpoints hold the finished steps too, all in one piece."""

    input_setup: Setup
    """That of step 0, with the revisions of all steps."""
    steps: tuple[Step, ...]
    pending: Geometry

    @property
    def input_physics(self) -> dict[str, str]:
        return input_physics(self.input_setup)

    def revise(self, setup: Setup, state: State) -> None:
        """The step counts as set up afresh, so that a resume gives it the same set-up."""
        assert setup.structure and setup.revisions
        self.input_setup = revised(self.input_setup, setup.revisions)
        self.pending = Geometry(setup.structure.positions, setup.structure.cell, renewed=True)
        super().revise(setup, state)

    def write_progress(self, records: tuple[Record, ...]) -> None:
        write_progress(self.output, "running", records, [step.scalars() for step in self.steps])

    def write_checkpoint(self, state: State) -> None:
        more = step_variables(self.steps) | pending_variables(self.pending)
        self.checkpoints.save(state, self.input_physics, self.setup.revisions, self.executor, more)


def input_physics(setup: Setup) -> dict[str, str]:
    """All that must be the same for a relaxation to be resumed. Its limits may change."""
    optimiser = Optimiser.of(setup)
    fixed, others = np.count_nonzero(optimiser.fixed), "none"
    if given := optimiser.start.constrained:
        text = encode(given.constraints).encode()
        others = f"{names_of(given.constraints)}, {digest(np.frombuffer(text, np.uint8))}"
    return physics(setup) | {
        "relax": "of positions and cell" if optimiser.settings.cell else "of positions",
        **({"relax.fixed": f"{fixed} coordinates, {digest(optimiser.fixed)}"} if fixed else {}),
        **({_CONSTRAINTS: others} if optimiser.settings.constraints else {}),
    }


def check_relax_output(output: Output, setup: Setup, mode: Mode) -> Setup:
    """As `check_output`. It also refuses an input that cannot be relaxed."""
    if mode is Mode.RESUME and _began_unconstrained(output):
        setup = _unconstrained(setup)
    Optimiser.of(setup)
    return check_output(output, setup, mode, input_physics)


def _unconstrained(setup: Setup) -> Setup:
    relax, structure = setup.settings.relax, setup.structure
    if "constraints" in relax.model_fields_set:
        return setup
    if structure and structure.constrained:
        warnings.warn(
            f"this relaxation was begun without {names_of(structure.constrained.constraints)}, and "
            "goes on without; --overwrite starts afresh, and keeps to them",
            StdaskWarning,
            stacklevel=2,
        )
    keys = {"relax.constraints": False}
    given = setup.given and setup.given.with_keys(keys)
    return replace(setup, settings=setup.settings.with_keys(keys), given=given)


def _began_unconstrained(output: Output) -> bool:
    """Whether there is a relaxation whose store knows no constraints but fixed coordinates."""
    facts = stored_facts(output) or {}
    stored = facts.get(INPUT_PHYSICS, facts.get("physics", {}))
    return "relax" in stored and _CONSTRAINTS not in stored


def steps_so_far(
    output: Output, setup: Setup, optimiser: Optimiser
) -> tuple[tuple[Step, ...], Geometry | None]:
    """Those at an output, and the geometry to go on with, or None if there is nothing to do."""
    checkpoints = Checkpoints(output.work)
    if checkpoints.latest:
        group = checkpoints.open()
        return read_steps(group), read_pending(group)
    steps = read_steps(open_store(output.path)) if output.exists() else ()
    pending = optimiser.following(steps)
    if pending is None and not is_finished(output, setup):
        # A limit has changed, and the result must say so.
        return steps[:-1], steps[-1]
    return steps, pending


def with_steps(
    result: Contents, steps: tuple[Step, ...], optimiser: Optimiser, attributes: dict[str, Any]
) -> Contents:
    """The result of the last step, made into that of the whole relaxation."""
    variables = {**result.variables, **step_variables(steps)}
    variables["fixed"] = Variable(("atom", "component"), optimiser.fixed)
    axes = optimiser.start.fixed_axes
    facts = {
        **result.attributes,
        "steps": len(steps),
        "scf_converged": result.attributes["converged"],
        "fixed_axes": None if axes is None else axes.tolist(),
        **attributes,
    }
    relax = optimiser.settings
    limits = {**relax.model_dump(mode="json"), "max_stress": relax.stress_limit}
    facts["settings"] = facts["settings"] | {"relax": limits}
    return Contents(variables, facts) | describe_constraints(optimiser.constraints.given)
