"""An energy that does not depend on the density, such as that of jellium with itself."""

from collections.abc import Sequence
from dataclasses import dataclass

from stdask.parallel.field import Components, Node
from stdask.parallel.lazy import Lazy
from stdask.terms import Term


@dataclass(frozen=True, eq=False)
class Constant(Term):
    """The energy of the fixed charges. It is computed once, and has no potential."""

    energy: Lazy
    name: str = "ion_ion"

    def __call__(self, density: Components) -> tuple[Lazy, Components]:
        return self.energy, ()

    @property
    def constants(self) -> Sequence[Node]:
        return [self.energy]
