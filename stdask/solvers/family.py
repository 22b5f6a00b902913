"""From the [method] table of an input, or from a stored run, to a solver's `Method`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

from stdask.input.methods import SOLVERS
from stdask.input.settings import MethodSettings
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.resolution import Spacings
from stdask.pseudopotentials.species import Species
from stdask.solvers.cost import PassCost
from stdask.solvers.description import Description
from stdask.solvers.interface import Fermions, Method


class Family(ABC):
    """The methods of one solver, before the system is known."""

    has_orbitals: bool
    """Whether its methods have orbitals, and so can apply nonlocal projectors."""
    description: type[Description[Any]]
    least_vacuum = 0.0
    """The vacuum in bohr that the density needs along an open axis, if a usual box lacks it."""

    def has_forces(self, settings: MethodSettings) -> bool:
        """Whether the method has a variational energy, and so forces and stress."""
        return True

    def reach_share(self, settings: MethodSettings) -> float:
        """The orbitals' reach into vacuum, as a share of plane waves'; 0 without orbitals."""
        return 0.0

    @abstractmethod
    def spacings(
        self, settings: MethodSettings, species: Sequence[Species]
    ) -> tuple[Spacings, str] | None:
        """The grid spacings, and the name of what needs them. None leaves them to a model's gas."""

    def completed(self, settings: MethodSettings, fermions: Fermions) -> MethodSettings:
        """The settings with the defaults that follow from the matter, and stay as atoms move."""
        return settings

    @abstractmethod
    def method(self, settings: MethodSettings, fermions: Fermions) -> Method:
        """The method with its defaults chosen. An input that cannot be computed is refused."""

    @abstractmethod
    def cost(
        self, method: Any, fermions: Fermions, layout: Layout, cores: int, threads: int
    ) -> PassCost:
        """The cost of an iteration on `cores` CPU cores, of which `threads` share a process."""

    def restored(
        self, settings: MethodSettings, fermions: Fermions, facts: Mapping[str, Any]
    ) -> Method:
        """The method whose `Description` gave the keys `settings` and the attributes `facts`."""
        return self.method(settings, fermions)

    def kind_of_matter(self, fermions: Fermions) -> str | None:
        """What the atoms alone suggest, if anything: "metal", "semiconductor" or "insulator"."""
        return None

    def check_new_run(self, settings: MethodSettings, fermions: Fermions) -> None:
        """Refuse settings for these ions that can be computed, but would give a wrong answer."""
        return

    def input_doubts(self, settings: MethodSettings, species: Sequence[Species]) -> list[str]:
        """Warnings for values that are far from what these ions need."""
        return []


def family_of(name: str) -> Family:
    [package] = (package for package, names in SOLVERS.items() if name in names)
    return import_module(f"{package}.choice").FAMILY
