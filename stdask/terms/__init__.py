"""The terms of the energy that are explicit in the density or the ions: one file for each.

E[n] = T_s[n] + Σ terms, and the effective potential of eq. (2b) is V = Σ δ(term)/δn.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from stdask.parallel.field import Node
from stdask.parallel.lazy import Lazy
from stdask.system.grid import Grid
from stdask.terms.parts import Density, Potential, Projection


@dataclass(frozen=True, eq=False)
class Derivatives:
    """One term's potential, forces and stress. They are lazy, and share their work."""

    potential: Potential = field(default_factory=Potential)
    forces: Sequence[Lazy] = ()
    """−∂E/∂R at fixed density, as pieces to be added: each is (atoms' indices, their forces)."""
    stress: Sequence[Lazy] = ()
    """(1/Ω) ∂E/∂ε, as 3 × 3 pieces to be added. The strain ε carries atoms and charge along.
    Only the components along periodic axes have a meaning."""


class Term(ABC):
    """One part of the energy, with its potential, forces and stress.

    A term that reads a part of the density beyond n and m gives a `guess` for it. The solver then
    computes that part from its orbitals, and applies the matching part of the potential to them.
    """

    name: str
    """The term's key in a result's `energy_parts`. Terms of one name are added up."""

    @abstractmethod
    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        """The term's energy for this density, and its potential δE/δn."""

    def derivatives(self, density: Density) -> Derivatives:
        raise NotImplementedError(f"the term {self.name} has no forces and no stress")

    def guess(self, density: Density) -> Density:
        """Starting values for the parts that this term adds to a density; by default, none."""
        return Density()

    @property
    def projections(self) -> Mapping[str, Projection]:
        """For each name of occupation matrices that the term adds, their atomic functions."""
        return {}

    @property
    def constants(self) -> Sequence[Node]:
        """The fields and values that every call needs, which are worth keeping on the workers.

        By default these are the term's own `Field` and `Lazy` attributes, and those of any term
        that it wraps.
        """
        held = vars(self).values()
        wrapped = [node for term in held if isinstance(term, Term) for node in term.constants]
        return [value for value in held if isinstance(value, Node)] + wrapped


def isotropic_stress(energy: Lazy, power: float, grid: Grid) -> Lazy:
    """The stress of an energy that is proportional to this power of the volume."""
    return Lazy(np.multiply, energy, power / grid.volume * np.eye(3))


def dilation_stress(energy: Lazy, potential: Potential, density: Density, grid: Grid) -> list[Lazy]:
    """(E − ∫ V n)/Ω: the stress of E = ∫ e(n), as the volume grows and the density thins."""
    product = density.energy_in(potential, grid.point_volume)
    return [isotropic_stress(energy, 1, grid), isotropic_stress(product, -1, grid)]
