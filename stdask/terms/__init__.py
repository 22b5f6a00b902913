"""The terms of the energy that are explicit in the density or the ions: one file for each.

E[n] = T_s[n] + Σ terms, and the effective potential of eq. (2b) is V = Σ δ(term)/δn.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from stdask.parallel.field import Components, Field
from stdask.parallel.lazy import Lazy


class Term(ABC):
    """One part of the energy, with its potential, forces and stress.

    A density is (n,), or with spin (n, m), where m = n↑ − n↓. A potential is its derivative:
    (V,) or (V, B), so that the two spins feel V ± B. A term leaves out trailing zeros.
    """

    name: str
    """Its key in a result's `energy_parts`. Terms of one name are added up."""

    @abstractmethod
    def __call__(self, density: Components) -> tuple[Lazy, Components]:
        """The energy and the potential."""

    def forces(self, density: Components) -> Sequence[Lazy]:
        """−∂E/∂R at fixed density, in pieces: each a pair of atoms' indices and their forces."""
        return ()

    def stress(self, density: Components) -> Lazy:
        """(1/Ω) ∂E/∂ε, 3 × 3, for a strain ε that carries the atoms and the charge along."""
        raise NotImplementedError(f"the term {self.name} has no stress")

    @property
    def constants(self) -> list[Field]:
        """The fields that every call needs, which are worth keeping on the workers."""
        return []
