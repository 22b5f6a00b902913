"""The terms of the energy that are explicit in the density or the ions: one file for each.

E[n] = T_s[n] + Σ terms, and the effective potential of eq. (2b) is V = Σ δ(term)/δn.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Node
from stdask.parallel.lazy import Lazy
from stdask.system.grid import Grid
from stdask.terms.parts import Density, Potential, Projection


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Those of one term's energy. They share their work, and only what is asked for is computed."""

    potential: Potential = field(default_factory=Potential)
    forces: Sequence[Lazy] = ()
    """−∂E/∂R at fixed density, in pieces: each a pair of atoms' indices and their forces."""
    stress: Sequence[Lazy] = ()
    """In pieces of 3 × 3: (1/Ω) ∂E/∂ε, where the strain ε carries the atoms and the charge along.
    Only its part along the periodic axes has a meaning."""


class Term(ABC):
    """One part of the energy, with its potential, forces and stress.

    A term that reads a part of the density beyond n and m gives a `guess` for it. The solver then
    computes that part from its orbitals, and applies the matching part of the potential to them.
    """

    name: str
    """Its key in a result's `energy_parts`. Terms of one name are added up."""

    @abstractmethod
    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        """The energy and the potential."""

    def derivatives(self, density: Density) -> Derivatives:
        raise NotImplementedError(f"the term {self.name} has no forces and no stress")

    def guess(self, density: Density) -> Density:
        """The first values of the parts that this term adds to a density."""
        return Density()

    @property
    def projections(self) -> Mapping[str, Projection]:
        """The atoms' functions on which its matrix parts are defined, by the parts' names."""
        return {}

    @property
    def constants(self) -> Sequence[Node]:
        """What every call needs, and so is worth keeping on the workers."""
        return []


def isotropic_stress(energy: Lazy, power: float, grid: Grid) -> Lazy:
    """That of an energy which grows as this power of the volume."""
    return Lazy(_times_identity, energy, power / grid.volume)


def dilation_stress(energy: Lazy, potential: Potential, density: Density, grid: Grid) -> list[Lazy]:
    """(E − ∫ V n)/Ω: the stress of E = ∫ e(n), as the volume grows and the density thins."""
    product = density.energy_in(potential, grid.point_volume)
    return [isotropic_stress(energy, 1, grid), isotropic_stress(product, -1, grid)]


def _times_identity(value: float, factor: float) -> Array:
    return value * factor * np.eye(3)
