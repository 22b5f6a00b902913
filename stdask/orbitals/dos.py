"""The density of states, g(ε) = Σ w δ(ε − ε_i).

Its lines have the shape ∂f/∂μ of the smearing, so its integral up to μ is the number of particles.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.occupations import Smearing

# Energies per line width. With so many, a single level at μ errs by 3e-4 in the particle number.
_POINTS_PER_WIDTH = 16


@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """g(ε) in states per hartree, at the energies `levels`. Without spin, one row counts both."""

    levels: Array
    total: Array
    """g(ε), as spins × levels."""
    projected: Array | None
    """g(ε) as spins × species × l × levels, which adds up to `total`; None without atoms."""

    @property
    def line_width(self) -> float:
        return _POINTS_PER_WIDTH * float(self.levels[1] - self.levels[0])

    @property
    def counts(self) -> Array:
        """The number of states below each energy of `levels`."""
        return np.cumsum(self.total.sum(axis=0)) * (self.levels[1] - self.levels[0])

    def level_at(self, count: float) -> float:
        """The energy below which so many states lie."""
        return float(np.interp(count, self.counts, self.levels))


@dataclass(frozen=True)
class LevelWindow:
    """The range of energies that a density of states should cover: all up to `reach` above μ."""

    mu: float
    reach: float
    line: Smearing
    residual: float = 0.0
    """The residual of the loop that gave the potential. Levels need be no more exact than that."""

    def ceiling(self, mus: Iterable[float] = ()) -> float:
        """The highest level whose line reaches into the window. `mus` are the spins' own μ."""
        return max([self.mu, *mus]) + self.reach + self.line.tail / 2

    def axis(self, lowest: float, top: float) -> "LevelAxis":
        """The energy axis for levels that begin at `lowest`, and are complete up to `top`."""
        step, tail = self.line.width / _POINTS_PER_WIDTH, self.line.tail
        first = math.floor((min(lowest - self.mu, 0) - tail) / step)
        last = math.ceil(max(top - self.mu, tail / 2) / step)
        return LevelAxis(self.mu, step, range(first, last + 1), self.line)


@dataclass(frozen=True)
class LevelAxis:
    """Evenly spaced energies, of which μ is one."""

    mu: float
    step: float
    points: range
    """The energies, in steps from μ."""
    line: Smearing

    def binned(self, energies: Array, weights: Array) -> Array:
        """Bin the last axis of `weights` by energy, splitting each between its two nearest."""
        places = (energies - self.mu) / self.step - self.points.start
        inside = (places >= 0) & (places < len(self.points) - 1)
        below, share = np.divmod(places[inside], 1)
        bins = np.zeros((*weights.shape[:-1], len(self.points)))
        for offset, part in enumerate((1 - share, share)):
            np.add.at(bins.T, below.astype(int) + offset, (weights[..., inside] * part).T)
        return bins

    def density_of_states(
        self, levels: Iterable[tuple[int, Array, Array]], spins: int, in_spheres: Sequence[Array]
    ) -> DensityOfStates:
        """g(ε) from `levels`, each a spin with its energies and weights.

        `in_spheres` are bins by spin, species and l. They only say how the total is shared.
        """
        bins = np.zeros((spins, len(self.points)))
        for spin, energies, weights in levels:
            bins[spin] += self.binned(energies, weights)
        total, projected = self._broadened(bins), None
        if len(in_spheres):
            parts = self._broadened(np.array(in_spheres))
            sums = parts.sum(axis=(1, 2), keepdims=True)
            projected = parts / np.where(sums > 0, sums, 1) * total[:, None, None]
        energies = self.mu + self.step * np.array(self.points[: total.shape[-1]])
        return DensityOfStates(energies, total, projected)

    def _broadened(self, bins: Array) -> Array:
        """The bins convolved with the line shape, without the top, where levels may be missing."""
        from scipy.ndimage import convolve1d

        reach = round(self.line.tail / self.step)
        shape = self.line.delta(self.step * np.arange(-reach, reach + 1))
        return convolve1d(bins, shape, mode="constant")[..., : -(reach // 2)]
