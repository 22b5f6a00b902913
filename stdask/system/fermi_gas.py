"""The uniform gas of spin-½ fermions, as a function of its Fermi energy ε = μ − V."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stdask.arrays import Array
from stdask.system.tables import cubic_lookup

# Beyond this many smearing widths from μ, a state is full or empty to rounding.
_TAIL_WIDTHS = {"gaussian": 9.0, "fermi-dirac": 80.0}
# Beyond this many widths above zero, smearing changes nothing in ten digits.
_SHARP_WIDTHS = 1e5
# Tables have this step in asinh(x/scale), x in widths: even near the edge, logarithmic beyond.
_TABLE_SCALE, _TABLE_STEP = 4.0, 1 / 400


@dataclass(frozen=True)
class FermiGas:
    """The ideal Fermi gas, whose states of energy e are occupied by a step at μ.

    With `smearing` σ the step is ½ erfc((e − μ)/σ), or 1/(1 + exp((e − μ)/σ)) for Fermi–Dirac.
    """

    dimension: int
    smearing: float = 0.0
    occupation: str = "gaussian"

    def density(self, energy: Array) -> Array:
        """The Thomas–Fermi density n = 2 ∫ d^Dp/(2π)^D η(ε − p²/2): eq. (8) of Chau et al."""
        return self._integral(self.dimension / 2, energy)

    def states(self, energy: Array) -> Array:
        """∂n/∂μ, the density of states."""
        return self._integral(self.dimension / 2 - 1, energy)

    def pressure(self, energy: Array) -> Array:
        """P = ∫ n dμ, which is −E1 per volume since N = −∂E1/∂μ: eq. (2c) of Chau et al."""
        return self._integral(self.dimension / 2 + 1, energy)

    @property
    def is_thermal(self) -> bool:
        """Whether the smearing is a temperature."""
        return self.smearing > 0 and self.occupation == "fermi-dirac"

    def heat(self, energy: Array) -> Array:
        """TS per volume. It is T ∂P/∂T, and P is a homogeneous function of T and ε."""
        return (self.dimension / 2 + 1) * self.pressure(energy) - energy * self.density(energy)

    def tail(self, fraction: float) -> float:
        """How far above μ the occupation falls to `fraction`."""
        decay = -math.log(fraction)
        return self.smearing * (math.sqrt(decay) if self.occupation == "gaussian" else decay)

    def _integral(self, order: float, energy: Array) -> Array:
        """2 (2π)^(−D/2) ε^order / order!, averaged over the smearing of μ."""
        energy = np.asarray(energy, dtype=float)
        result = np.power(energy, order, out=np.zeros_like(energy), where=energy > 0)
        if self.smearing:
            tail = _TAIL_WIDTHS[self.occupation]
            soft = (energy > -tail * self.smearing) & (energy < _SHARP_WIDTHS * self.smearing)
            position = _stretch(energy[soft] / self.smearing) - _stretch(np.array(-tail))
            logarithm = cubic_lookup(_log_table(self.occupation, order), position / _TABLE_STEP)
            result[soft] = self.smearing**order * np.exp(logarithm)
        result *= 2 * (2 * math.pi) ** (-self.dimension / 2) / math.gamma(order + 1)
        return result


def _stretch(x: Array) -> Array:
    return np.arcsinh(x / _TABLE_SCALE)


@lru_cache
def _log_table(occupation: str, order: float) -> Array:
    """A table of ln ∫ e^order δ(x − e) de over e > 0, for a δ of unit width, in `_stretch(x)`."""
    tail = _TAIL_WIDTHS[occupation]
    first, last = _stretch(np.array([-tail, _SHARP_WIDTHS]))
    x = _TABLE_SCALE * np.sinh(np.arange(first, last + _TABLE_STEP, _TABLE_STEP))[:, None]
    # The substitution e = u² removes the root's singularity.
    reach = 6.5 if occupation == "gaussian" else 30.0
    low, high = np.sqrt(np.maximum(x - reach, 0)), np.sqrt(np.maximum(x, 0) + reach)
    nodes, weights = np.polynomial.legendre.leggauss(64 if occupation == "gaussian" else 192)
    u = low + (high - low) * (nodes + 1) / 2
    offset = x - u**2
    if occupation == "gaussian":
        delta = np.exp(-(offset**2)) / math.sqrt(math.pi)
    else:
        delta = 0.25 / np.cosh(offset / 2) ** 2
    return np.log(((high - low) * u ** round(2 * order + 1) * delta) @ weights)
