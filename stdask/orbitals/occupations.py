"""Filling the bands: one chemical potential for all fragments and k-points."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, expit

from stdask.arrays import Array
from stdask.input.md import HOT

ROUNDING = 1e-11
"""The relative error of a sum of occupations."""
BROAD_WIDTH = 0.01
"""The default smearing of a metal in hartree. Its k-points would converge slowly with less."""
NARROW_WIDTH = 0.001
"""The default smearing of matter with a gap, in hartree. It only shares out degenerate levels."""

# The Gaussian of cold smearing lies this many widths below μ.
_COLD_SHIFT = math.sqrt(0.5)


@dataclass(frozen=True)
class Smearing:
    """The occupation f of a level, as a function of x = (ε − μ)/width.

    "gaussian" is ½ erfc(x), and "fermi-dirac" 1/(1 + exp x). "cold" is ½ erfc(y) + exp(−y²)/√(2π)
    with y = x + 1/√2: Marzari, Vanderbilt, De Vita and Payne, Phys. Rev. Lett. 82, 3296 (1999). Its
    free energy has no term in the square of the width.
    """

    width: float
    kind: str = "gaussian"

    @property
    def is_hot(self) -> bool:
        """Whether the width is the true temperature of hot matter, and no mere aid to sums."""
        return self.kind == "fermi-dirac" and self.width > HOT

    @property
    def tail(self) -> float:
        """The distance from μ beyond which a level is full or empty to 1e-8."""
        return self.width * {"gaussian": 4.0, "cold": 5.0, "fermi-dirac": 18.5}[self.kind]

    @property
    def monotonic(self) -> "Smearing":
        """This smearing, but a Gaussian in place of the cold one, whose ∂f/∂μ can be negative."""
        return Smearing(self.width) if self.kind == "cold" else self

    def occupation(self, excess: Array) -> Array:
        x = excess / self.width
        if self.kind == "cold":
            return erfc(x + _COLD_SHIFT) / 2 + _COLD_SHIFT * _bell(x + _COLD_SHIFT)
        return erfc(x) / 2 if self.kind == "gaussian" else expit(-x)

    def delta(self, excess: Array) -> Array:
        """The smeared delta function ∂f/∂μ of a level at ε − μ = `excess`."""
        x = excess / self.width
        if self.kind == "cold":
            return (2 + x / _COLD_SHIFT) * _bell(x + _COLD_SHIFT) / self.width
        return (_bell(x) if self.kind == "gaussian" else expit(x) * expit(-x)) / self.width

    def grand_potential(self, excess: Array) -> Array:
        """A state's grand potential (ε − μ) f − TS at ε − μ = `excess`. Its slope is f."""
        return excess * self.occupation(excess) + self.entropy_term(excess)

    def entropy_term(self, excess: Array) -> Array:
        """The term −TS in the free energy of one state at ε − μ = `excess`."""
        x = excess / self.width
        if self.kind == "cold":
            return -self.width * _COLD_SHIFT * (x + _COLD_SHIFT) * _bell(x + _COLD_SHIFT)
        if self.kind == "gaussian":
            return -self.width * _bell(x) / 2
        return -self.width * (np.logaddexp(0, -x) + x * expit(-x))

    def chemical_potential(
        self, energies: Array, weights: Array, particles: float, slack: float = ROUNDING
    ) -> float:
        """The μ at which Σ w f(ε − μ) = N: mid-gap in a gap, and above all levels if too few exist.

        A gap is found even if the weights below it miss N by the share `slack`.
        """
        bounds = (particles * (1 - slack), particles * (1 + slack))
        mu = sum(self.monotonic.filled_up_to(energies, weights, count) for count in bounds) / 2
        if self.kind != "cold":
            return mu
        # Beside a gap cold smearing has several roots. The one nearest the Gaussian's is taken.
        surplus = weights @ self.occupation(energies - mu) - particles
        if abs(surplus) <= slack * particles:
            return mu
        step = -math.copysign(self.width / 4, surplus)
        low, high = self._range(energies)
        while surplus * (weights @ self.occupation(energies - mu - step) - particles) > 0:
            mu += step
            if not low < mu < high:
                return mu
        return self._root(energies, weights, particles, mu, mu + step)

    def filled_up_to(self, energies: Array, weights: Array, particles: float) -> float:
        """The μ at which the levels hold `particles`. If none does, a μ beyond all levels."""
        low, high = self._range(energies)
        least, most = (weights @ self.occupation(energies - mu) for mu in (low, high))
        if not least < particles < most:
            return high if particles > 0 else low
        return self._root(energies, weights, particles, low, high)

    def _range(self, energies: Array) -> tuple[float, float]:
        return energies.min() - 50 * self.width, energies.max() + 50 * self.width

    def _root(
        self, energies: Array, weights: Array, particles: float, start: float, end: float
    ) -> float:
        from scipy.optimize import brentq  # A run without orbitals spares its import.

        def surplus(mu: float) -> float:
            return float(weights @ self.occupation(energies - mu)) - particles

        return brentq(surplus, start, end, xtol=1e-10 * self.width)


def zero_smearing_energy(
    free_energy: float, entropy_term: float, kind: str, width: float = 0.0
) -> float:
    """The energy extrapolated to no smearing: F + TS/p, if F errs as the width to the power p.

    The temperature of hot matter is no error, so its free energy is left as it is.
    """
    if Smearing(width, kind).is_hot:
        return free_energy
    return free_energy - entropy_term / (3 if kind == "cold" else 2)


def _bell(x: Array) -> Array:
    return np.exp(-(x**2)) / math.sqrt(math.pi)
