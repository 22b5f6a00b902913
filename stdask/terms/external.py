"""A given external potential: E = ∫ V_ext n."""

from dataclasses import dataclass

from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy
from stdask.terms import Term
from stdask.terms.parts import Density, Potential


@dataclass(frozen=True, eq=False)
class External(Term):
    """A potential that does not depend on the density, and acts alike on both spins."""

    potential: Field
    point_volume: float
    name: str = "external"

    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        potential = Potential.of(self.potential)
        return density.energy_in(potential, self.point_volume), potential
