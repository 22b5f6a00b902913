"""What a relaxation stores beside its steps, and what must agree for it to be resumed."""

import numpy as np

from stdask.job.journal import Mode, check_output, stored_facts
from stdask.job.stepping.constraints import Constraints, summary_of_others
from stdask.job.stepping.optimiser import Optimiser
from stdask.setup.physics import digest, physics
from stdask.setup.setup import Setup
from stdask.storage.constraints import CONSTRAINTS_KEY, describe_constraints
from stdask.storage.migration import constrained_as_begun
from stdask.storage.output import Output
from stdask.storage.result import JOB, Contents, input_physics
from stdask.storage.stores import Variable


def check_relax_output(output: Output, setup: Setup, mode: Mode) -> Setup:
    """As `check_output`, which here also refuses an input that cannot be relaxed."""
    if mode is Mode.RESUME and (facts := stored_facts(output)):
        setup = constrained_as_begun(setup, input_physics(facts))
    Optimiser.of(setup)
    return check_output(output, setup, mode, relax_physics)


def relax_physics(setup: Setup) -> dict[str, str]:
    """The values that must match for a resume. Limits on forces, stress and steps may change."""
    optimiser = Optimiser.of(setup)
    fixed, others = np.count_nonzero(optimiser.fixed), summary_of_others(optimiser.start)
    return physics(setup) | {
        "relax": "of positions and cell" if optimiser.settings.cell else "of positions",
        **({"relax.fixed": f"{fixed} coordinates, {digest(optimiser.fixed)}"} if fixed else {}),
        **({CONSTRAINTS_KEY: others} if optimiser.settings.constraints else {}),
    }


def describe_relaxation(result: Contents, optimiser: Optimiser) -> Contents:
    """The last step's `result`, with the limits and the constraints."""
    relax = optimiser.settings
    limits = {**relax.model_dump(mode="json"), "max_stress": relax.stress_limit}
    facts = {JOB: "relax", "settings": result.attributes["settings"] | {"relax": limits}}
    return result | Contents({}, facts) | describe_fixed(optimiser.constraints)


def describe_fixed(constraints: Constraints) -> Contents:
    """What a result holds of the fixed coordinates and the other constraints."""
    axes, fixed = constraints.start.fixed_axes, Variable(("atom", "component"), constraints.fixed)
    facts = {"fixed_axes": None if axes is None else axes.tolist()}
    return Contents({"fixed": fixed}, facts) | describe_constraints(constraints.given)
