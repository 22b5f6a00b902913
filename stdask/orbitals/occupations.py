"""Filling the bands: one chemical potential for all fragments and k-points."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, expit

from stdask.arrays import Array

ROUNDING = 1e-11
"""Of a sum of occupations."""


@dataclass(frozen=True)
class Smearing:
    """f(ε − μ) = ½ erfc(x) or 1/(1 + exp x), with x = (ε − μ)/width."""

    width: float
    kind: str = "gaussian"

    @property
    def tail(self) -> float:
        """Above μ, where the occupation has fallen to 1e-8."""
        return self.width * (4.0 if self.kind == "gaussian" else 18.5)

    def occupation(self, excess: Array) -> Array:
        x = excess / self.width
        return erfc(x) / 2 if self.kind == "gaussian" else expit(-x)

    def delta(self, excess: Array) -> Array:
        """∂f/∂μ."""
        x = excess / self.width
        if self.kind == "gaussian":
            return np.exp(-(x**2)) / (math.sqrt(math.pi) * self.width)
        return expit(x) * expit(-x) / self.width

    def grand_potential(self, excess: Array) -> Array:
        """F, with F′ = f and F(∞) = 0: a state's share of E1."""
        if self.kind == "gaussian":
            return excess * self.occupation(excess) - self.width**2 / 2 * self.delta(excess)
        return -self.width * np.logaddexp(0, -excess / self.width)

    def entropy_term(self, excess: Array) -> Array:
        """−TS of a state."""
        return self.grand_potential(excess) - excess * self.occupation(excess)

    def chemical_potential(
        self, energies: Array, weights: Array, particles: float, slack: float = ROUNDING
    ) -> float:
        """The root of Σ w f(ε − μ) = N; in a gap, its middle. Too few states put it above all.

        A gap is found even if the weights below it miss N by the share `slack`.
        """
        from scipy.optimize import brentq  # A run without orbitals spares its import.

        low, high = energies.min() - 50 * self.width, energies.max() + 50 * self.width

        def root(count: float) -> float:
            def excess(mu: float) -> float:
                return float(weights @ self.occupation(energies - mu)) - count

            if excess(high) <= 0 or excess(low) >= 0:
                return high if count > 0 else low
            return brentq(excess, low, high, xtol=1e-10 * self.width)

        return (root(particles * (1 - slack)) + root(particles * (1 + slack))) / 2
