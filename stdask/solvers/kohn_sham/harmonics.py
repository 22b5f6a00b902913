"""Real solid harmonics up to f, and the radial transforms that go with them."""

import math

import numpy as np
from scipy.special import spherical_jn

from stdask.arrays import Array


def solid_harmonics(degree: int, vectors: Array) -> Array:
    """r^l Y_lm(r̂) for each m, at vectors whose components are on the first axis."""
    x, y, z = vectors
    if degree == 0:
        polynomials, squares = [np.ones_like(x)], [1.0]
    elif degree == 1:
        polynomials, squares = [x, y, z], [3.0] * 3
    elif degree == 2:
        polynomials = [x * y, y * z, x * z, x * x - y * y, 2 * z * z - x * x - y * y]
        squares = [15, 15, 15, 15 / 4, 5 / 4]
    else:
        planar, cone = x * x + y * y, 4 * z * z - x * x - y * y
        polynomials = [x * y * z, z * (x * x - y * y), x * cone, y * cone]
        polynomials += [
            x * (x * x - 3 * y * y),
            y * (3 * x * x - y * y),
            z * (2 * z * z - 3 * planar),
        ]
        squares = [105, 105 / 4, 21 / 8, 21 / 8, 35 / 8, 35 / 8, 7 / 4]
    pairs = zip(squares, polynomials, strict=True)
    return np.array([math.sqrt(square / (4 * math.pi)) * one for square, one in pairs])


def bessel_kernel(degree: int, q: Array, radii: Array) -> Array:
    """The matrix of 4π ∫ r² j_l(qr) f(r) dr, for an f that ends smoothly on even radii."""
    return 4 * np.pi * radii[1] * radii**2 * spherical_jn(degree, np.outer(q, radii))
