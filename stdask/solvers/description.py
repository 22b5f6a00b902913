"""What is printed and stored about a method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from stdask.input.settings import MethodSettings
from stdask.solvers.interface import Method

M = TypeVar("M", bound=Method)


@dataclass(frozen=True)
class Description(Generic[M]):
    """A method as data and in words. Each family has a subclass."""

    method: M
    settings: MethodSettings
    column: ClassVar[tuple[str, str]]
    """The heading and the name of the diagnostic that is printed for each iteration."""

    def resolved(self) -> dict[str, Any]:
        """The keys that the input left open, with the values that are used, as JSON."""
        return {"halo": 0.0}

    def attributes(self) -> dict[str, Any]:
        """What a store holds of the method beside its keys, for `Family.restored`."""
        return {}

    def physics(self) -> dict[str, object]:
        """All that decides the converged answer, by key of the table."""
        return {}

    def rows(self) -> list[tuple[str, str]]:
        """Labelled rows for the printed set-up."""
        return []

    def doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        """Warnings for a converged result whose last iteration had these diagnostics."""
        return []

    def may_miscount(self, diagnostics: Mapping[str, float]) -> bool:
        """Whether the fragments may have filled closed shells that differ from N by a pair."""
        return False

    def halo_lacking_for_spin(self) -> float | None:
        """The halo in bohr that the fragments need to count single electrons, if they lack it."""
        return None
