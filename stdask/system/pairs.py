"""Pair interactions, as their convolutions need them."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stdask.arrays import Array


class Pair(Protocol):
    def transform(self, q_squared: Array) -> Array:
        """The Fourier transform. Where it diverges at q = 0, a background takes that part away."""

    def long_range(self, distance: Array, width: float) -> Array:
        """The interaction, smoothed within a few `width` of zero so that a grid resolves it."""

    def short_range_transform(self, q_squared: Array, width: float) -> Array:
        """The Fourier transform of what `long_range` leaves out."""


@dataclass(frozen=True)
class Coulomb:
    """1/r in three dimensions."""

    def transform(self, q_squared: Array) -> Array:
        return np.divide(4 * np.pi, q_squared, out=np.zeros_like(q_squared), where=q_squared > 0)

    def long_range(self, distance: Array, width: float) -> Array:
        from scipy.special import erf

        x = np.maximum(distance / (math.sqrt(2) * width), 1e-10)
        return erf(x) / x / (math.sqrt(2) * width)

    def short_range_transform(self, q_squared: Array, width: float) -> Array:
        x = np.maximum(q_squared * width**2 / 2, 1e-20)
        return -2 * np.pi * width**2 * np.expm1(-x) / x
