"""The set-up that continues a stored run, whose defaults may since have changed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from stdask.input.settings import Settings
from stdask.setup.choices import are_for
from stdask.setup.resolve import open_among, resolve, revised
from stdask.setup.setup import Choices, Setup


def resumed(given: Settings, revisions: Mapping[str, Any], choices: Choices | None) -> Setup:
    """The set-up that continues a stored run, from the defaults that it revised and chose.

    An input that has changed is resolved afresh, so that `physics` can show what differs.
    """
    revisions = open_among(revisions, given)
    given = given.with_keys(revisions)
    setup = resolve(given, choices=choices if choices and are_for(choices, given) else None)
    return replace(setup, revisions=revisions)


def with_revisions(setup: Setup, revisions: Mapping[str, Any]) -> Setup:
    """The set-up with those revisions of another run that its own input leaves open."""
    keys = open_among(revisions, setup.given) if setup.given else {}
    return revised(setup, keys) if keys else setup
