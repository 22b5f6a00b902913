"""Table 1 of the paper, measured on the coefficients that the engine uses."""

from functools import reduce

import numpy as np
import pytest
from literal import LiteralDensity
from scipy.linalg import expm
from scipy.special import airy

from stdask.solvers.trotter.factorizations import (
    FACTORIZATIONS,
    LEAST_ERROR_SEVEN_FACTORS,
    SevenFactors,
    five_factors,
)

RINGS = {
    "st5": five_factors(0),
    "st5 at z = 0.2": five_factors(0.2),
    "st5 at z = 1/3": five_factors(1 / 3),
    "st7-finite": LEAST_ERROR_SEVEN_FACTORS,
    "lopsided st7": SevenFactors(0.4, 0.35, 0.15, 0.1),
}
STARS = {name: ring.factorization(name) for name, ring in RINGS.items()}
STARS |= {name: star for name, star in FACTORIZATIONS.items() if not star.is_variational}

# The table's three rows.
EXACT_AT_CONSTANT_FORCE = set(STARS) - {"tf", "st3p"}
FOURTH_ORDER = {"st7"}
WITH_GRADIENT_CORRECTION = {"st7"}

every_method = pytest.mark.parametrize("name", STARS)

# A ring of 2π bohr, with a potential of no symmetry.
X = np.linspace(0, 2 * np.pi, 256, endpoint=False)
Q = np.fft.fftfreq(len(X), 1 / len(X))
V = np.cos(X) + 0.3 * np.sin(2 * X + 0.4)
SLOPE = -np.sin(X) + 0.6 * np.cos(2 * X + 0.4)
CURVATURE = -np.cos(X) - 1.2 * np.sin(2 * X + 0.4)


def momentum_operator(multiplier):
    return np.fft.ifft(multiplier[:, None] * np.fft.fft(np.eye(len(X)), axis=0), axis=0)


def exact_propagator(tau):
    return expm(-tau * (momentum_operator(Q**2 / 2) + np.diag(V)))


def propagator(name, tau):
    """The product of exponentials, as a matrix, at τ = it."""

    def kinetic(y):
        return momentum_operator(np.exp(-tau * y * Q**2 / 2))

    def potential(x, gradient=0):
        return np.diag(np.exp(-tau * x * V - tau**3 * gradient * SLOPE**2))

    if name in RINGS:  # eqs. (15) and (25)
        ring = RINGS[name]
        y0, y1, y2 = ring.y
        inner = [kinetic(y1), potential(ring.x1), kinetic(y0), potential(ring.x2), kinetic(y2)]
        return reduce(np.matmul, [potential(ring.x3), *inner, potential(ring.x4)])
    star = STARS[name]  # eqs. (9), (12), (21) and (33)
    middle = [potential(leg.potential, leg.gradient) for leg in star.legs]
    half = [potential(star.local / 2), kinetic(1 / 2)]
    return reduce(np.matmul, [*half, *middle, *half[::-1]])


def star_diagonal(star, tau):
    """(2πτ)^½ ⟨x|U|x⟩ in the form in which the engine is given it."""

    def blur(c, values):
        return np.fft.ifft(np.exp(-c * tau * Q**2 / 2) * np.fft.fft(values)).real

    legs = np.ones_like(X)
    for leg in star.legs:
        source = np.exp(-tau * leg.potential * V - tau**3 * leg.gradient * SLOPE**2)
        legs *= blur(leg.kinetic, source)
    return np.exp(-tau * star.local * V) * blur(star.hub, legs)


def literal_density(name, literal, x):
    if name == "tf":
        return 2 / np.pi * np.sqrt(2 * max(literal.mu - literal.potential(np.array([[x]]))[0], 0))
    if name in RINGS:
        ring = RINGS[name]
        return literal.ring(x, (ring.x1, ring.x2, ring.x3 + ring.x4), ring.y)
    return {"st3p": literal.st3p, "st5-inf": literal.st5_inf, "st7": literal.st7}[name](x)


@every_method
def test_the_star_is_the_diagonal_of_the_product(name):
    diagonal = np.sqrt(2 * np.pi * 0.3) * propagator(name, 0.3).diagonal().real / X[1]
    assert star_diagonal(STARS[name], 0.3) == pytest.approx(diagonal, abs=1e-10)


@every_method
def test_the_airy_density_at_constant_force(name):
    """For V = x/2 and μ = 0 the states are Ai(x − 2e), so n = 2 (Ai′² − x Ai²)."""
    literal = LiteralDensity(lambda r: r[:, 0] / 2, 0, 40, 0.02, gradient=lambda r: 0.5 + 0 * r)
    if name in RINGS and min(RINGS[name].y) > 0:
        literal = LiteralDensity(literal.potential, 0, 28, 0.06)
    x = np.array([-2.0, 0.0, 1.0])
    ai, slope, _, _ = airy(x)
    densities = [literal_density(name, literal, point) for point in x]
    error = np.abs(densities - 2 * (slope**2 - x * ai**2)).max()
    assert error < 1e-4 if name in EXACT_AT_CONSTANT_FORCE else error > 1e-2


@every_method
def test_order(name):
    state = np.exp(np.cos(X - 1) + 1j * X)
    coarse, fine = (
        np.linalg.norm((propagator(name, 1j * t) - exact_propagator(1j * t)) @ state)
        for t in (0.02, 0.01)
    )
    # One step's error is of one order more than the method.
    assert np.log2(coarse / fine) - 1 == pytest.approx(4 if name in FOURTH_ORDER else 2, abs=0.03)


def gradient_terms(diagonal):
    """(c1, c2) in diagonal(τ) exp(τV) = 1 − c1 τ² V″ + c2 τ³ V′² + higher derivatives.

    The terms in V⁗ τ³ and beyond are fitted too, and the rest extrapolated away.
    """

    def fit(tau):
        fourth = np.cos(X) + 4.8 * np.sin(2 * X + 0.4)
        design = np.column_stack([-(tau**2) * CURVATURE, tau**3 * SLOPE**2, tau**3 * fourth])
        return np.linalg.lstsq(design, np.log(diagonal(tau)) + tau * V)[0][:2]

    return 2 * fit(0.01) - fit(0.02)


def test_the_exact_gradient_correction():
    def diagonal(tau):
        return np.sqrt(2 * np.pi * tau) * exact_propagator(tau).diagonal().real / X[1]

    assert gradient_terms(diagonal) == pytest.approx([1 / 12, 1 / 24], abs=1e-4)


@every_method
def test_the_leading_gradient_correction(name):
    curvature, force = gradient_terms(lambda tau: star_diagonal(STARS[name], tau))
    assert (abs(force - 1 / 24) < 1e-4) == (name in EXACT_AT_CONSTANT_FORCE)
    assert (abs(curvature - 1 / 12) < 1e-4) == (name in WITH_GRADIENT_CORRECTION)
    if name in RINGS:  # What is missing is Δ of eqs. (17) and (30).
        assert 1 / 12 - curvature == pytest.approx(RINGS[name].error_coefficient, abs=1e-5)
