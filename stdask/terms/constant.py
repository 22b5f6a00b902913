"""An energy that does not depend on the density, such as that of jellium with itself."""

from dataclasses import dataclass

from stdask.parallel.lazy import Lazy
from stdask.terms import Term
from stdask.terms.parts import Density, Potential


@dataclass(frozen=True, eq=False)
class Constant(Term):
    """A fixed energy, as of the ions among themselves. It is computed once, with no potential."""

    energy: Lazy
    name: str = "ion_ion"

    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        return self.energy, Potential()
