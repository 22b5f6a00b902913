"""The levels of a whole cell at its k-points, and the gap between the filled and the empty ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.occupations import Smearing

LEAST_OCCUPATION = 1e-6
"""Every level with a larger occupation than this is reported."""
# A gap below this share of the levels' range counts as none: the grid or rounding has split them.
_DEGENERATE = 1e-4
# The filled bands may miss a whole number by this, as they do at a given μ, and still have a gap.
_COUNT_ERROR = 1e-3


class BandGap(NamedTuple):
    """The gap, the direct gap and the highest filled level. In a metal all three are zero."""

    size: float = 0.0
    direct: float = 0.0
    """The smallest gap at any single k-point."""
    valence_edge: float = 0.0


@dataclass(frozen=True, eq=False)
class MeshLevels:
    """The levels at the k-points that symmetry leaves distinct. Σ weight × occupation is N."""

    eigenvalues: Array
    occupations: Array
    """Like `eigenvalues`, spins × k-points × bands. Without spin, a level holds two particles."""
    kpoints: Array
    weights: Array

    @classmethod
    def of(
        cls,
        energies: Mapping[tuple[int, KPoint], Array],
        weights: Mapping[KPoint, float],
        count: int,
        mus: Array,
        smearing: Smearing,
    ) -> "MeshLevels":
        """The lowest `count` bands of `energies`, filled up to each spin's μ in `mus`."""
        spins = len(mus)
        levels = np.array([[energies[spin, k][:count] for k in weights] for spin in range(spins)])
        occupations = 2 / spins * smearing.occupation(levels - mus[:, None, None])
        return cls(levels, occupations, np.array([*weights]), np.array([*weights.values()]))

    @property
    def filled(self) -> Array:
        """The number of bands that each spin's particles would fill, which need not be whole."""
        return self.occupations.sum(axis=2) @ self.weights * len(self.occupations) / 2

    @property
    def filled_bands(self) -> Array:
        """`filled`, rounded to a whole number of bands for each spin."""
        return np.rint(self.filled).astype(int)

    def edges(self, levels: Array) -> tuple[Array, Array]:
        """The highest filled and the lowest empty level at each k-point of `levels`."""
        by_spin = list(zip(levels, self.filled_bands, strict=True))
        valence = np.max([bands[:, count - 1] for bands, count in by_spin if count], axis=0)
        return valence, np.min([bands[:, count] for bands, count in by_spin], axis=0)

    def gap(self, *elsewhere: Array) -> BandGap | None:
        """The gap over the mesh and any eigenvalues `elsewhere`. None if no empty band is known.

        It is found by counting bands, since with smearing μ may lie outside a small gap.
        """
        filled = self.filled_bands
        if abs(filled.sum() - self.filled.sum()) > _COUNT_ERROR or not filled.any():
            return BandGap()
        known = [levels for levels in (self.eigenvalues, *elsewhere) if levels.shape[1]]
        if filled.max() >= min(levels.shape[2] for levels in known):
            return None
        valence, conduction = np.hstack([self.edges(levels) for levels in known])
        size = float(conduction.min() - valence.max())
        if size < _DEGENERATE * np.ptp(self.eigenvalues):
            return BandGap()
        return BandGap(size, float(np.min(conduction - valence)), float(valence.max()))
