"""Volumes and form factors of balls, such as Fermi seas, in one, two and three dimensions."""

import math

import numpy as np

from stdask.arrays import Array


def ball_volume(dimension: int, radius: float = 1.0) -> float:
    return math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1) * radius**dimension


def ball_form_factor(dimension: int, z: Array) -> Array:
    """The mean of exp(i q·r) over a ball, at z = q × radius.

    The mean over the ball's surface is that of a ball of two dimensions fewer.
    """
    from scipy.special import jv

    order, z = dimension / 2, np.maximum(z, 1e-30)
    return math.gamma(order + 1) * (2 / z) ** order * jv(order, z)


def gas_density(dimension: int, wave_number: float = 1.0) -> float:
    """n = 2 × (volume of the Fermi sphere)/(2π)^D at this Fermi wave number: k³/3π² in 3D."""
    return 2 * ball_volume(dimension, wave_number / (2 * math.pi))
