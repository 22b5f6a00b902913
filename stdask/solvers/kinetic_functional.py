"""What the rest of stdask knows of a kinetic energy that is an explicit functional of φ = √n."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy


class KineticFunctional(ABC):
    """T_s[φ]. It takes the place of a `Solver`, and the energy is then minimised directly."""

    @abstractmethod
    def __call__(self, root: Field) -> tuple[Lazy, Field]:
        """T, and ½ δT/δφ, in the precision of φ."""

    @abstractmethod
    def stress(self, root: Field) -> list[Lazy]:
        """In the form of a `Term`."""

    @abstractmethod
    def energy_density(self, root: Field) -> Field:
        """Whose integral is T. As with orbitals, it has −½ φ∇²φ and not ½ |∇φ|²."""

    @staticmethod
    @abstractmethod
    def stiffness(q_squared: Array, wave_number: float) -> Array:
        """About ½ δ²T/δφ² at fixed μ, in a uniform gas of this Fermi wave number."""

    @property
    @abstractmethod
    def constants(self) -> Sequence[Field]:
        """What every call needs, and so is worth keeping on the workers."""
