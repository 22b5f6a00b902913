"""The set-up that continues a stored run, whose defaults may since have changed."""

import warnings
from collections.abc import Mapping

from stdask.errors import StdaskWarning
from stdask.input.pseudopotentials import BEFORE_ERRATUM
from stdask.pseudopotentials.builtin import WITH_ERRATUM
from stdask.setup.physics import physics
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.setup.spin import moments_by_element

_SODIUM, _MOMENTS = "system.pseudopotentials.Na", "system.magnetic_moments"


def as_begun(setup: Setup, stored: Mapping[str, str]) -> Setup:
    """For a run whose physics is `stored`. What the input itself has changed stays changed."""
    if stored.get("system.structure") != physics(setup).get("system.structure"):
        return setup
    for restored in (_with_first_sodium, _with_first_moments, _with_first_defaults):
        setup = restored(setup, stored)
    return setup


def _with_first_sodium(setup: Setup, stored: Mapping[str, str]) -> Setup:
    """The built-in sodium of stdask 0.1.0 lacks its paper's erratum."""
    is_known = {_SODIUM, "system.gaussian_nuclei.Na"} & {*stored}
    if is_known or physics(setup).get(_SODIUM) != WITH_ERRATUM:
        return setup
    _warn(
        "this run began with the built-in Na from before its erratum, and keeps it. New runs have "
        "the corrected Na, so do not compare their energies with this one's"
    )
    given = setup.settings.system.pseudopotentials
    by_element = (given if isinstance(given, dict) else {}) | {"Na": BEFORE_ERRATUM}
    return _changed(setup, "system", pseudopotentials=by_element)


def _with_first_moments(setup: Setup, stored: Mapping[str, str]) -> Setup:
    """stdask 0.1.0 missed the moments of some files, and those of lone atoms and of a start."""
    is_given = setup.settings.system.magnetic_moments is not None
    if is_given or not setup.ions or stored.get(_MOMENTS) in (None, physics(setup).get(_MOMENTS)):
        return setup
    earlier = _changed(setup, "system", magnetic_moments=moments_by_element(setup.ions))
    if physics(earlier).get(_MOMENTS) != stored[_MOMENTS]:
        return setup
    _warn(
        "this run began with the default magnetic moments of its elements, and keeps them. A new "
        "run starts from others, and may end in another magnetic state"
    )
    return earlier


def _with_first_defaults(setup: Setup, stored: Mapping[str, str]) -> Setup:
    def agrees(one: Setup) -> bool:
        own = physics(one)
        return all(own.get(key) == stored.get(key) for key in {*own, *stored} if "method." in key)

    if agrees(setup) or setup.settings.method.defaults or "method.kpoints" not in stored:
        return setup
    earlier = _changed(setup, "method", defaults=1)
    return earlier if agrees(earlier) else setup


def _changed(setup: Setup, table: str, **keys: object) -> Setup:
    changed = getattr(setup.settings, table).model_copy(update=keys)
    with warnings.catch_warnings(action="ignore"):  # They have been given already.
        return resolve(setup.settings.model_copy(update={table: changed}), setup.structure)


def _warn(message: str) -> None:
    warnings.warn(f"{message}; --overwrite starts afresh", StdaskWarning, stacklevel=2)
