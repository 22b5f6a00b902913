"""Pair interactions V(r). By eq. (48) of Chau et al., their direct and local exchange potential is

    v(r) = ∫ V(r′) n(r + r′) d^Dr′ − ∫ V(r′) z J_(D/2)(z) J_(D/2−1)(z) dr′/r′,

where z = r′k, and k is the local Fermi wave number.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stdask.arrays import Array
from stdask.system.balls import gas_density


class Pair(Protocol):
    """A pair potential, in the forms that the Hartree and the exchange term need."""

    def transform(self, q_squared: Array) -> Array:
        """The Fourier transform. If it diverges at q = 0 it is 0 there, as under a background."""

    def long_range(self, distance: Array, width: float) -> Array:
        """The interaction, smoothed within a few `width` of zero so that a grid resolves it."""

    def short_range_transform(self, q_squared: Array, width: float) -> Array:
        """The Fourier transform of what `long_range` leaves out."""

    def exchange(self, wave_number: Array) -> tuple[Array, Array]:
        """The exchange energy per particle and its potential, at these Fermi wave numbers."""


@dataclass(frozen=True)
class Coulomb:
    """V(r) = strength/r, in two or three dimensions."""

    dimension: int = 3
    strength: float = 1.0

    def transform(self, q_squared: Array) -> Array:
        numerator = 2 * np.pi * (self.dimension - 1) * self.strength
        power = q_squared if self.dimension == 3 else np.sqrt(q_squared)
        return np.divide(numerator, power, out=np.zeros_like(power), where=power > 0)

    def long_range(self, distance: Array, width: float) -> Array:
        from scipy.special import erf

        x = np.maximum(distance / (math.sqrt(2) * width), 1e-10)
        return erf(x) / x * (self.strength / (math.sqrt(2) * width))

    def short_range_transform(self, q_squared: Array, width: float) -> Array:
        from scipy.special import erf

        x = np.maximum(q_squared * width**2 / 2, 1e-20)
        if self.dimension == 2:
            return math.sqrt(2) * np.pi * width * self.strength * erf(np.sqrt(x)) / np.sqrt(x)
        return -2 * np.pi * width**2 * self.strength * np.expm1(-x) / x

    def exchange(self, wave_number: Array) -> tuple[Array, Array]:
        potential = -2 / (np.pi * (self.dimension - 1)) * self.strength * wave_number
        return potential * self.dimension / (self.dimension + 1), potential


@dataclass(frozen=True)
class Dipolar:
    """V(r) = strength (1 − 3 cos²θ)/r³ about the z axis, which is −∂²/∂z² (1/r) − (4π/3) δ(r).

    The methods of a `Pair` give the mean over all directions, which is zero, as is the exchange in
    a Fermi sphere. The interaction itself comes from `of_coulomb`.
    """

    strength: float

    def of_coulomb(self, coulomb: Array, q_z: Array) -> Array:
        """The dipolar interaction's Fourier transform, from `coulomb`, the transform of 1/r."""
        return self.strength * (q_z**2 * coulomb - 4 * math.pi / 3)

    def transform(self, q_squared: Array) -> Array:
        return np.zeros_like(q_squared)

    def long_range(self, distance: Array, width: float) -> Array:
        return np.zeros_like(distance)

    def short_range_transform(self, q_squared: Array, width: float) -> Array:
        return np.zeros_like(q_squared)

    def exchange(self, wave_number: Array) -> tuple[Array, Array]:
        return np.zeros_like(wave_number), np.zeros_like(wave_number)


@dataclass(frozen=True)
class Contact:
    """V(r) = strength · δ(r). Exchange takes away the half that would act between equal spins."""

    dimension: int
    strength: float

    def transform(self, q_squared: Array) -> Array:
        return np.full_like(q_squared, self.strength)

    def long_range(self, distance: Array, width: float) -> Array:
        return np.zeros_like(distance)

    def short_range_transform(self, q_squared: Array, width: float) -> Array:
        return self.transform(q_squared)

    def exchange(self, wave_number: Array) -> tuple[Array, Array]:
        potential = -self.strength / 2 * gas_density(self.dimension) * wave_number**self.dimension
        return potential / 2, potential
