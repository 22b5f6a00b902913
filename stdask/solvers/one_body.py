"""What a method without orbitals may know beyond its density: the one-particle density matrix."""

from abc import ABC, abstractmethod

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.system.pairs import Pair


class OneBodyMatrix(ABC):
    """n₁(r; r′) = 2⟨r|η(μ − H)|r′⟩ in one potential, summed over the spins."""

    @abstractmethod
    def column(self, place: Array) -> Array:
        """n₁(r; r′) on the grid, for an r′ that is given in steps."""

    @abstractmethod
    def momentum_density(self, momenta: Array) -> Array:
        """Its diagonal at these rows of Cartesian momenta."""

    @abstractmethod
    def exchange_energy(self, pair: Pair, density: Field) -> float | None:
        """Dirac's. None if it is not known for this grid, or would take long."""
