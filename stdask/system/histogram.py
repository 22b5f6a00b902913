"""How much volume lies at each value of a potential, which suffices for Thomas–Fermi sums."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.system.fermi_gas import FermiGas

# Bins widen with the height above the minimum, so that a hard wall does not blur the wells.
# A height's exponent and leading bits, as a float, are such a bin number: 512 bins to an octave.
_MANTISSA_BITS, _OCTAVES = 9, 32
_BINS = (_OCTAVES << _MANTISSA_BITS) + 1
_SHIFT = 52 - _MANTISSA_BITS
_FIRST_BIN = (1023 - _OCTAVES) << _MANTISSA_BITS


@dataclass(frozen=True, eq=False)
class PotentialHistogram:
    """The mean potential and the volume of each bin that is not empty, and the extreme values."""

    values: Array
    volumes: Array
    lowest: float
    highest: float
    largest_airy_width: float = 0.0
    """The largest Airy width b ∝ |∇V|^⅔ on the grid, if the factorization has a gradient term."""
    highest_source_energy: float = 0.0
    """The highest energy that a gradient term's Airy average reaches, at μ = 0."""

    @classmethod
    def from_bins(
        cls, bins: Array, bounds: Array, point_volume: float, airy_bounds: Iterable[float] = ()
    ) -> "PotentialHistogram":
        """The histogram from `bin_potential`, summed over all blocks. `bounds` are V's extremes.

        `airy_bounds` are `largest_airy_width` and `highest_source_energy`, if they are needed.
        """
        counts, heights = bins[bins[:, 0] > 0].T
        lowest, highest = map(float, bounds)
        values, volumes = lowest + heights / counts, counts * point_volume
        return cls(values, volumes, lowest, highest, *map(float, airy_bounds))

    @classmethod
    def of_spins(cls, spins: Sequence["PotentialHistogram"]) -> "PotentialHistogram":
        """One histogram for both spins, in which a gas without spin holds their particles."""
        return cls(
            np.concatenate([spin.values for spin in spins]),
            np.concatenate([spin.volumes for spin in spins]) / len(spins),
            min(spin.lowest for spin in spins),
            max(spin.highest for spin in spins),
            max(spin.largest_airy_width for spin in spins),
            max(spin.highest_source_energy for spin in spins),
        )

    def particles(self, gas: FermiGas, mu: float) -> float:
        """The Thomas–Fermi particle number N = ∫ n(μ − V)."""
        return float(self.volumes @ gas.density(mu - self.values))

    def share_above(self, energy: float) -> float:
        """The share of the volume in which the potential exceeds an energy."""
        return float(self.volumes[self.values > energy].sum() / self.volumes.sum())

    def chemical_potential(self, gas: FermiGas, particles: float) -> float:
        """The Thomas–Fermi chemical potential."""
        from scipy.optimize import bisect

        low, width = self.lowest - gas.tail(1e-30), 1e-6
        if self.particles(gas, low) >= particles:
            return low
        while self.particles(gas, low + width) < particles:
            low, width = low + width, 4 * width
        return bisect(
            lambda mu: self.particles(gas, mu) - particles, low, low + width, xtol=6e-13 * width
        )

    def wave_number(self, gas: FermiGas, mu: float) -> float:
        """A typical Fermi wave number, in which slow particles count for more than a deep core."""
        density = gas.density(mu - self.values) + 1e-300
        # The mean density over the volume in which the particles take part.
        mean = (self.volumes @ density / (self.volumes @ np.cbrt(density))) ** 1.5
        at_unit_wave_number = FermiGas(gas.dimension).density(np.array([0.5]))[0]
        degenerate = float(mean / at_unit_wave_number) ** (1 / gas.dimension)
        return max(degenerate, gas.smearing**0.5)


def bin_potential(potential: Array, bounds: Array) -> Array:
    """For each bin, the number of a block's points and their summed height above the minimum."""
    return _bin(np.ascontiguousarray(potential, dtype=float).ravel(), *bounds)


@compiled()
def _bin(values: Array, lowest: float, highest: float) -> Array:
    bins = np.zeros((_BINS, 2))
    scale = 1 / (highest - lowest) if highest > lowest else 0.0
    for value in values:
        height = value - lowest
        index = int(np.float64(height * scale).view(np.int64) >> _SHIFT) - _FIRST_BIN
        index = min(max(index, 0), _BINS - 1)
        bins[index, 0] += 1
        bins[index, 1] += height
    return bins
