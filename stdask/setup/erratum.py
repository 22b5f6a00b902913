"""Runs that began with the built-in sodium of stdask 0.1.0, which lacks its paper's erratum."""

import warnings
from collections.abc import Mapping

from stdask.errors import StdaskWarning
from stdask.input.pseudopotentials import BEFORE_ERRATUM
from stdask.pseudopotentials.builtin import WITH_ERRATUM
from stdask.setup.physics import physics
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup

_SODIUM = "system.pseudopotentials.Na"


def as_begun(setup: Setup, stored: Mapping[str, str]) -> Setup:
    """The set-up that continues a run whose physics is `stored`, without changing its ions."""
    present = physics(setup)
    if present.get(_SODIUM) != WITH_ERRATUM or {_SODIUM, "system.gaussian_nuclei.Na"} & {*stored}:
        return setup
    if stored.get("system.structure") != present["system.structure"]:
        return setup
    warnings.warn(
        "this run began with the built-in Na from before its erratum, and keeps it. New runs have "
        "the corrected Na, so do not compare their energies with this one's; --overwrite starts "
        "afresh",
        StdaskWarning,
        stacklevel=2,
    )
    settings, given = setup.settings, setup.settings.system.pseudopotentials
    by_element = (given if isinstance(given, dict) else {}) | {"Na": BEFORE_ERRATUM}
    system = settings.system.model_copy(update={"pseudopotentials": by_element})
    with warnings.catch_warnings(action="ignore"):  # They have been given already.
        return resolve(settings.model_copy(update={"system": system}))
