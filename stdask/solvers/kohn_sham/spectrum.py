"""The levels of one pass in any basis, filled so that N = Σ w f(ε − μ).

The weight w of a level is that of its k-point, times two without spin. In a fragment it is also
multiplied by the level's share in the core.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.mesh_levels import MeshLevels
from stdask.orbitals.occupations import ROUNDING, Smearing
from stdask.system.filling import Filling, GivenMu

Weighting = Callable[[Array], Array]
"""A function of ε − μ."""

# Bands are added at most so many times, as a guard against an endless loop.
_MOST_ROUNDS = 40
# A μ that fills a spin to within so many particles fills it rightly.
_FEW = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelSet:
    """Some levels of one spin. Each back end has a subclass that also holds their orbitals."""

    spin: int
    energies: Array
    weights: Array
    orbital_count: int
    """The most levels that have an orbital in any one eigenproblem."""
    kpoints: Sequence[KPoint] = ()
    """The k-point of each row of the energies, unless the set mixes fragments."""
    mu: float = math.nan

    @property
    def excess(self) -> Array:
        """Each level's energy above the chemical potential, ε − μ."""
        return self.energies - self.mu

    def sum(self, weighting: Weighting) -> float:
        """Σ w weighting(ε − μ), over these levels' energies ε and weights w."""
        return float(np.vdot(self.weights, weighting(self.excess)))


S = TypeVar("S", bound=LevelSet)


@dataclass(frozen=True, eq=False)
class FilledLevels(Generic[S]):
    """The spectrum: all sets of levels, each with the chemical potential of its spin."""

    sets: Sequence[S]
    smearing: Smearing

    @classmethod
    def with_enough_bands(
        cls,
        sets: Sequence[S],
        improved: Callable[[Self], Sequence[S] | None],
        filling: Filling,
        smearing: Smearing,
        slack: float = ROUNDING,
    ) -> Self:
        """Fill the sets, and replace them with `improved` ones until that function gives None."""
        for _ in range(_MOST_ROUNDS):
            spectrum = cls(sets, smearing).filled(filling, slack)
            if (better := improved(spectrum)) is None:
                return spectrum
            sets = better
        raise RunError("the highest bands stay occupied however many are added; lower the smearing")

    def filled(self, filling: Filling, slack: float = ROUNDING) -> Self:
        """The same levels at the μ of this filling. Below a gap, N may err by the share `slack`."""

        def mu(spins: Sequence[int], particles: float) -> float:
            return self.smearing.chemical_potential(*self._joined(spins), particles, slack)

        if isinstance(filling, GivenMu):
            return self.at([filling.mu] * 2)
        particles, moment = filling.particles, filling.magnetization
        if moment is None:
            return self.at([mu([0, 1], particles)] * 2)
        return self.at([mu([0], (particles + moment) / 2), mu([1], (particles - moment) / 2)])

    def at(self, mus: Sequence[float]) -> Self:
        """The same levels at these chemical potentials, by spin."""
        return replace(self, sets=[replace(levels, mu=mus[levels.spin]) for levels in self.sets])

    @property
    def mus(self) -> Array:
        """The chemical potential of each spin."""
        by_spin = {levels.spin: levels.mu for levels in self.sets}
        return np.array([by_spin[spin] for spin in sorted(by_spin)])

    @property
    def spins(self) -> range:
        return range(len(self.mus))

    @property
    def orbital_count(self) -> int:
        return max(levels.orbital_count for levels in self.sets)

    def of_spins(self, spins: Sequence[int]) -> list[S]:
        return [levels for levels in self.sets if levels.spin in spins]

    def sums(self, weighting: Weighting) -> Array:
        """Σ w weighting(ε − μ), by spin."""
        sums = [levels.sum(weighting) for levels in self.sets]
        return np.bincount([levels.spin for levels in self.sets], sums)

    def band_energy(self, counts: Array) -> float:
        """Σ w F(ε − μ) + μN, for a level's grand potential F and `counts` N by spin."""
        return float(self.sums(self.smearing.grand_potential).sum() + counts @ self.mus)

    @property
    def entropy_term(self) -> float:
        """−TS, which is part of the band energy."""
        return float(self.sums(self.smearing.entropy_term).sum())

    def flat(self, scale: float = 1.0) -> list[tuple[int, Array, Array]]:
        """For each set of levels: its spin, its flat energies, and its weights times `scale`."""
        return [(s.spin, s.energies.ravel(), scale * s.weights.ravel()) for s in self.sets]

    def on_mesh(self, kpoints: Mapping[KPoint, float], bands: int) -> MeshLevels:
        """The levels of a whole cell, in as many bands as every k-point has, up to `bands`."""
        energies = {
            (levels.spin, kpoint): row
            for levels in self.sets
            for kpoint, row in zip(levels.kpoints, np.atleast_2d(levels.energies), strict=True)
        }
        count = min(bands, *map(len, energies.values()))
        return MeshLevels.of(energies, kpoints, count, self.mus, self.smearing)

    def fermi_levels(self, filling: Filling) -> tuple[float, dict[str, float]]:
        """The μ to report, and the diagnostics that give each spin's own if they are held apart.

        In a gap, a spin's μ is free within a range. If the two ranges overlap, one μ fills both
        spins rightly. Otherwise the mean favours the spin whose range is narrow, as a metal's is.
        """
        mus, smearing = self.mus, self.smearing.monotonic
        if isinstance(filling, GivenMu) or filling.magnetization is None:
            return float(mus[0]), {}
        ranges = []
        for spin, mu in enumerate(mus):
            energies, weights = self._joined([spin])
            count = weights @ smearing.occupation(energies - mu)
            low, high = (smearing.filled_up_to(energies, weights, count + n) for n in (-_FEW, _FEW))
            ranges.append((low if count > _FEW else -math.inf, high))
        lows, highs = np.transpose(ranges)
        if lows.max() <= highs.min():
            common = (lows.max() + highs.min()) / 2
        else:
            common = np.average(mus, weights=1 / (highs - lows))
        # A spin without particles has no μ of its own.
        up, down = np.where(np.isinf(lows), np.minimum(common, highs), mus).tolist()
        return float(common), {"mu_up": up, "mu_down": down}

    def _joined(self, spins: Sequence[int]) -> tuple[Array, Array]:
        """The energies and the weights of all levels of these spins, as two flat arrays."""
        sets = self.of_spins(spins)
        energies = np.concatenate([levels.energies.ravel() for levels in sets])
        return energies, np.concatenate([levels.weights.ravel() for levels in sets])


class KnownLevels(NamedTuple):
    """A spectrum that has been extended into the empty levels."""

    spectrum: FilledLevels[Any]
    top: float
    """No level is missing below this energy."""
    bands: int = 0
    """How many bands a whole cell should report."""
