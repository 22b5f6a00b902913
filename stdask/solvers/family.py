"""From the [method] table of an input, or from a stored run, to a solver's `Method`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

from stdask.input.methods import SOLVERS
from stdask.input.settings import MethodSettings
from stdask.pseudopotentials.resolution import Spacings
from stdask.pseudopotentials.species import Species
from stdask.solvers.interface import Fermions, Method


class Family(ABC):
    """The methods of one solver, before the system is known."""

    has_orbitals: bool
    """Whether it can apply nonlocal projectors."""
    has_forces: bool
    """Whether its energy is variational, so that it has forces and stress."""
    least_vacuum = 0.0
    """What its tails need along an open axis, if that is more than any box has."""

    def reach_share(self, settings: MethodSettings) -> float:
        """The share of each atom's reach that its orbitals need before an open face, if any."""
        return 0.0

    @abstractmethod
    def spacings(
        self, settings: MethodSettings, species: Sequence[Species]
    ) -> tuple[Spacings, str] | None:
        """The grid that it needs, and for what. None leaves a model's grid to its gas."""

    def completed(self, settings: MethodSettings, fermions: Fermions) -> MethodSettings:
        """With the defaults that follow from the kind of matter, and stay as the atoms move."""
        return settings

    @abstractmethod
    def method(self, settings: MethodSettings, fermions: Fermions) -> Method:
        """Refuses what cannot be computed."""

    def restored(
        self, settings: MethodSettings, fermions: Fermions, facts: Mapping[str, Any]
    ) -> Method:
        """That of a result with these attributes, whose `settings` have no default left open."""
        return self.method(settings, fermions)

    def stored_keys(self, method: Method, physics: Mapping[str, str]) -> dict[str, object]:
        """The keys of the input that would turn this method into that of a run's `physics`."""
        return {}

    def as_stored(
        self, method: Method, given: MethodSettings, physics: Mapping[str, str]
    ) -> Method:
        """With what those `physics` state beyond any key, unless the input has `given` another."""
        return method

    def input_doubts(self, settings: MethodSettings, species: Sequence[Species]) -> list[str]:
        """Warnings for values that are far from what these ions need."""
        return []


def family_of(name: str) -> Family:
    [package] = (package for package, names in SOLVERS.items() if name in names)
    return import_module(f"{package}.choice").FAMILY
