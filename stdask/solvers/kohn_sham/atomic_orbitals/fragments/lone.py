"""A fragment that is solved by itself at a known μ, as a check does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.occupations import Smearing
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import CoreLevels, LevelRequest


class LoneCore(NamedTuple):
    """What a core has, up to parts that no halo changes."""

    energy: float
    """Its share of the grand potential."""
    forces: Array
    """On its atoms, in an order that no halo changes. Neutral atoms stand in for the terms."""


IN_VACUUM = LoneCore(0.0, np.zeros((0, 3)))


class FixedMu(NamedTuple):
    """How its levels are filled."""

    mu: float
    smearing: Smearing
    multiplicity: float
    """Two without spin."""

    @property
    def request(self) -> LevelRequest:
        return LevelRequest(self.mu + self.smearing.tail, 0.0)

    def occupation(self, energies: Array) -> Array:
        return self.multiplicity * self.smearing.occupation(energies - self.mu)

    def grand_potential(self, found: Sequence[CoreLevels]) -> float:
        shares = (w @ self.smearing.grand_potential(one.energies - self.mu) for one, w in found)
        return self.multiplicity * float(sum(shares))
