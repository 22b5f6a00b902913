"""What the rest of stdask knows of a kinetic energy that is an explicit functional of φ = √n."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy


class KineticFunctional(ABC):
    """A kinetic energy T[φ]. It replaces a `Solver`, and the total energy is minimised directly."""

    @abstractmethod
    def __call__(self, root: Field) -> tuple[Lazy, Field]:
        """The energy T, and ½ δT/δφ in the precision of φ = `root`."""

    @abstractmethod
    def stress(self, root: Field) -> list[Lazy]:
        """The stress of T, as 3 × 3 pieces to be added, like `Derivatives.stress`."""

    @abstractmethod
    def energy_density(self, root: Field) -> Field:
        """The kinetic energy per volume. As with orbitals, it has −½ φ∇²φ and not ½ |∇φ|²."""

    @staticmethod
    @abstractmethod
    def stiffness(q_squared: Array, wave_number: float) -> Array:
        """An estimate of ½ δ²T/δφ² at each q², in a uniform gas of this Fermi wave number."""

    @property
    @abstractmethod
    def constants(self) -> Sequence[Field]:
        """The fields that every call needs, which are worth keeping on the workers."""
