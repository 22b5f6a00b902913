"""Real solid harmonics up to f, and the radial transforms that go with them."""

import math

import numpy as np
from scipy.special import jv, spherical_jn

from stdask.arrays import Array

HIGHEST_DEGREE = 3
# Points in general position, whose values determine a harmonic.
_SAMPLE = np.random.default_rng(0).normal(size=(3, 24))


def solid_harmonics(degree: int, vectors: Array) -> Array:
    """Real r^l Y_lm(r̂) for l ≤ 3 and each m, at vectors whose components are on the first axis."""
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
    return np.array([math.sqrt(square / (4 * math.pi)) * values for square, values in pairs])


def bessel_kernel(degree: int, q: Array, radii: Array) -> Array:
    """The matrix that takes f(r) to 4π ∫ r² j_l(qr) f(r) dr, on evenly spaced radii from 0."""
    return 4 * np.pi * radii[1] * radii**2 * spherical_jn(degree, np.outer(q, radii))


def bessel_zeros(degree: int, count: int) -> Array:
    """The first zeros of the Bessel function j_l, by Newton's method from McMahon's expansion."""
    zeros = np.pi * (np.arange(1, count + 1) + degree / 2)
    zeros -= degree * (degree + 1) / (2 * zeros)
    for _ in range(3):
        zeros += jv(degree + 0.5, zeros) / jv(degree + 1.5, zeros)
    return zeros


def rotation_matrix(degree: int, rotation: Array) -> Array:
    """The matrix D in Y_m(R r) = Σ D_mn Y_n(r), for a Cartesian rotation R."""
    before, after = (solid_harmonics(degree, points) for points in (_SAMPLE, rotation @ _SAMPLE))
    return after @ np.linalg.pinv(before)


def gradient_matrices(degree: int) -> Array:
    """The array G in ∂_a (r^l Y_lm) = Σ_n G_amn r^(l−1) Y_(l−1)n. Its zeros are exact."""
    # A step along the imaginary axis gives a polynomial's slope with no rounding.
    slopes = [
        solid_harmonics(degree, _SAMPLE + 1e-20j * axis[:, None]).imag * 1e20 for axis in np.eye(3)
    ]
    matrices = slopes @ np.linalg.pinv(solid_harmonics(degree - 1, _SAMPLE))
    return np.where(np.abs(matrices) > 1e-9, matrices, 0)
