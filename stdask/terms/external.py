"""A given external potential: E = ∫ V_ext n."""

from dataclasses import dataclass

from stdask.parallel.field import Components, Field, integral
from stdask.parallel.lazy import Lazy
from stdask.terms import Term


@dataclass(frozen=True, eq=False)
class External(Term):
    """A potential that does not depend on the density, and acts alike on both spins."""

    potential: Field
    point_volume: float
    name: str = "external"

    def __call__(self, density: Components) -> tuple[Lazy, Components]:
        return integral(density[:1], [self.potential], self.point_volume), (self.potential,)

    @property
    def constants(self) -> list[Field]:
        return [self.potential]
