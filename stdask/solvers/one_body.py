"""What a method without orbitals may know beyond its density: the one-particle density matrix."""

from abc import ABC, abstractmethod

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.system.pairs import Pair


class OneBodyMatrix(ABC):
    """n₁(r; r′) = 2⟨r|η(μ − H)|r′⟩ in one potential, summed over the spins."""

    @abstractmethod
    def column(self, place: Array) -> Array:
        """n₁(r; r′) for all r of the grid. `place` is r′, in grid steps along each axis."""

    @abstractmethod
    def momentum_density(self, momenta: Array) -> Array:
        """The momentum density n(p), at each row p of Cartesian `momenta`."""

    @abstractmethod
    def exchange_energy(self, pair: Pair, density: Field) -> float | None:
        """Dirac's exchange energy of n₁, or None if this grid is unsupported or too costly."""
