"""The set-up that continues a stored run, whose defaults may since have changed."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from stdask.errors import InputError, StdaskWarning
from stdask.input.pseudopotentials import BEFORE_ERRATUM
from stdask.input.settings import Settings
from stdask.pseudopotentials.builtin import WITH_ERRATUM
from stdask.setup.physics import physics, structure_text
from stdask.setup.resolve import resolve, revised
from stdask.setup.setup import Setup
from stdask.setup.spin import moments_by_element
from stdask.solvers.family import family_of
from stdask.structures.load import load_structure
from stdask.system.structure import Structure

_SODIUM, _MOMENTS = "system.pseudopotentials.Na", "system.magnetic_moments"


def as_begun(setup: Setup, stored: Mapping[str, str], revisions: Mapping[str, Any] | None) -> Setup:
    """For a run whose physics is `stored`. What the input itself has changed stays changed.

    A run of stdask 0.1 has no `revisions`. Its physics gives the keys that the input leaves open.
    """
    # If the input no longer fits the run, the caller refuses it, and names what has changed.
    with suppress(InputError):
        if revisions is not None:
            return with_revisions(setup, revisions)
        if setup.given:
            return replace(_with_stored_choices(setup, stored), given=None, revisions=None)
    return setup


def with_revisions(setup: Setup, revisions: Mapping[str, Any]) -> Setup:
    """With those of another run's revisions that its own input leaves open."""
    keys = _open_among(revisions, setup.given) if setup.given else {}
    return revised(setup, keys) if keys else setup


def _open_among(keys: Mapping[str, Any], given: Settings) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if given.leaves_open(key)}


def settled_by(given: Settings, stored: Mapping[str, str]) -> Settings:
    """An input that is refused as ambiguous, with the reading that its stored run has taken."""
    keys = {"system.as_listed": True, "system.boundary": stored["system.boundary"]}
    return given.with_keys(_open_among(keys | _stored_electrons(stored), given))


def _stored_electrons(stored: Mapping[str, str]) -> dict[str, object]:
    return {
        "system.charge": float(stored.get("system.charge", 0)),
        "system.spin": "system.spin" in stored,
        "system.magnetization": None,
        "method.smearing": float(stored.get("method.smearing", 0)),
    }


def _with_stored_choices(setup: Setup, stored: Mapping[str, str]) -> Setup:
    given, family = setup.given, family_of(setup.settings.method.name)
    assert given
    settings = given.with_keys(_open_among(_stored_electrons(stored), given))
    settings, structure = _in_stored_box(settings, setup, stored)
    setup = _resolved(settings, structure)
    if stored.get("system.structure") != physics(setup).get("system.structure"):
        return setup
    keys = _open_among(family.stored_keys(setup.method, stored), settings)
    setup = _resolved(setup.settings.with_keys(keys), structure) if keys else setup
    setup = _with_first_moments(_with_first_sodium(setup, stored), stored)
    setup = _with_stored_radii(setup, stored)
    return replace(setup, method=family.as_stored(setup.method, given.method, stored))


def _in_stored_box(
    settings: Settings, setup: Setup, stored: Mapping[str, str]
) -> tuple[Settings, Structure]:
    """The structure as the input has it, if it is now read otherwise, or gets another box."""
    assert setup.structure
    box = (structure_text(setup.structure), setup.grid.boundary)
    if (stored.get("system.structure"), stored.get("system.boundary")) == box:
        return settings, setup.structure
    with suppress(InputError):
        structure = load_structure(settings.system)
        if stored.get("system.structure") == structure_text(structure):
            return settings, structure
    settings = settled_by(settings, stored)
    return settings, load_structure(settings.system)


def _with_stored_radii(setup: Setup, stored: Mapping[str, str]) -> Setup:
    """A run that stored no radii of its solvent gave each atom that of its neutral element."""
    if not (solvent := setup.interaction.solvent) or "interaction.solvent_radii" in stored:
        return setup
    interaction = replace(setup.interaction, solvent=replace(solvent, atom_radii=None))
    return replace(setup, interaction=interaction)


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
    settings = setup.settings.with_keys({"system.pseudopotentials": by_element})
    return _resolved(settings, setup.structure)


def _with_first_moments(setup: Setup, stored: Mapping[str, str]) -> Setup:
    """A run that has its spin density needs its first moments only to tell atoms apart."""
    is_given = setup.settings.system.magnetic_moments is not None
    if is_given or not setup.ions or stored.get(_MOMENTS) in (None, physics(setup).get(_MOMENTS)):
        return setup
    settings = setup.settings.with_keys({_MOMENTS: moments_by_element(setup.ions)})
    earlier = _resolved(settings, setup.structure)
    if physics(earlier).get(_MOMENTS) != stored[_MOMENTS]:
        return setup
    _warn(
        "this run began with the default magnetic moments of its elements, and keeps them. A new "
        "run starts from others, and may end in another magnetic state"
    )
    return earlier


def _resolved(settings: Settings, structure: Structure | None) -> Setup:
    with warnings.catch_warnings(action="ignore"):  # They have been given already.
        return resolve(settings, structure)


def _warn(message: str) -> None:
    warnings.warn(f"{message}; --overwrite starts afresh", StdaskWarning, stacklevel=2)
