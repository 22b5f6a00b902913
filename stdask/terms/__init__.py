"""The parts of the interaction energy, each behind one interface."""

from typing import Protocol

from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy


class Term(Protocol):
    @property
    def name(self) -> str: ...

    def __call__(self, density: Field) -> tuple[Lazy, Field]:
        """The term's energy, and its derivative with respect to the density, eq. (2b)."""
