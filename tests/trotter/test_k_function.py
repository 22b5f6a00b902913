import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import jv

from stdask.errors import InputError
from stdask.solvers.trotter.k_function import k_function

DIMENSIONS = [1, 2, 3]


def close(expected, tolerance=1e-11):
    return pytest.approx(expected, rel=tolerance, abs=tolerance)


def series(dimension, a, b):
    """Eq. (B.18) with J_D as its power series, in as many digits as the cancellation needs.

    Its terms are the moments m_n = ∫ Ai(x) [A − xB]₊ⁿ/n! dx, which Airy's equation links by
    n m_n = A m_(n−1) − B³ m_(n−3). Nothing here resembles the contour integral under test.
    """
    size = np.sqrt(abs(a)) + b**0.75 + (abs(a) / b) ** 1.5 * (a < 0)
    with mpmath.workdps(40 + int(size)):
        a, b = mpmath.mpf(a), mpmath.mpf(b)
        x = a / b
        step = mpmath.mpf(2) / 3 + mpmath.airyai(x, derivative=-1)
        moments = [mpmath.airyai(x, derivative=1) / b**2, mpmath.airyai(x) / b, step]
        total = 0
        for n in range(1, 60 + int(3 * size)):
            moments.append((a * moments[-1] - b**3 * moments[-3]) / n)
            if n >= dimension:
                total += moments[-1] / (-4) ** (n - dimension) / mpmath.factorial(n - dimension)
        return float(total / 2**dimension)


def test_reference_values(reference):
    for dimension, a, b, k in np.loadtxt(reference / "k_function.csv", delimiter=",", skiprows=1):
        assert k_function(int(dimension), a, b) == close(k)


@pytest.mark.parametrize("dimension", DIMENSIONS)
@pytest.mark.parametrize(
    ("a", "b"),
    [
        (0, 1e-9), (0, 1e-3), (0, 1), (0, 1000), (1e-6, 1e-6), (-1e-4, 1e-5), (0.3, 0.02),
        (-0.5, 0.02), (-3, 0.2), (-200, 9), (-4000, 300), (50, 2), (2e4, 900), (7, 2e3),
    ],
)  # fmt: skip
def test_corners_of_the_plane(dimension, a, b):
    assert k_function(dimension, a, b) == close(series(dimension, a, b))


@given(st.sampled_from(DIMENSIONS), st.floats(-20, 20), st.floats(-8, 3))
def test_anywhere(dimension, ratio, exponent):
    b = 10**exponent
    assert k_function(dimension, ratio * b, b) == close(series(dimension, ratio * b, b))


@pytest.mark.parametrize("dimension", DIMENSIONS)
@pytest.mark.parametrize("b", [0, 5e-324, 1e-200, 1e-40, 1e-12])
def test_vanishing_b_gives_the_bessel_function(dimension, b):
    a = np.geomspace(1e-20, 1e8, 300)
    bessel = a ** (dimension / 2) * jv(dimension, np.sqrt(a))
    assert k_function(dimension, a, b) == close(bessel, 1e-9)
    assert k_function(dimension, -a, b) == close(np.zeros_like(a))
    assert k_function(dimension, 0, b) == close(0)


def test_the_forbidden_side_is_empty_without_a_gradient():
    assert not k_function(2, [-1e100, -1, -1e-300, 0], 0).any()


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("a", "b"), [(-1e4, 3), (-1e6, 2e3), (1e6, 1e4), (-50, 1e6)])
def test_the_derivative_lowers_the_dimension(dimension, a, b):
    """∂K_D/∂A = K_(D−1)/2 by eq. (B.11), also where the series is out of reach."""
    saddle = np.sqrt((np.hypot(a, b**1.5) - a) / (2 * b**3))
    h = 0.02 / saddle
    values = k_function(dimension, a + h * np.array([-2, -1, 1, 2]), b)
    slope = values @ [1, -8, 8, -1] / (12 * h)
    assert slope == pytest.approx(k_function(dimension - 1, a, b) / 2, rel=1e-5)


def test_extreme_arguments_stay_finite():
    sizes = np.array([0, 5e-324, 1e-150, 1e-50, 1, 1e50, 1e100])
    assert np.isfinite(k_function(3, np.append(sizes, -sizes)[:, None], sizes)).all()


def test_broadcasting():
    a, b = np.linspace(-30, 30, 41)[:, None], np.linspace(0, 9, 29)
    table = k_function(2, a, b)
    assert table.shape == (41, 29)
    assert table[37, 20] == close(k_function(2, a[37, 0], b[20]))


def test_scalars_and_empty_arrays_keep_their_kind():
    assert isinstance(k_function(1, 2, 3), float)
    assert k_function(1, [], 3).shape == (0,)
    assert k_function(np.int64(1), np.float32(2), [3]) == close([k_function(1, 2, 3)])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((4, 1, 1), "dimension"),
        ((1.5, 1, 1), "dimension"),
        ((np.array([1, 2]), 1, 1), "dimension"),
        ((1, 1, [1, -1e-9]), "b must not be negative"),
        ((1, np.nan, 1), "a must be finite"),
        ((1, 1, np.inf), "b must be finite"),
        ((1, 1j, 1), "a must hold real numbers"),
        ((1, "1", 1), "a must hold real numbers"),
        ((1, 1e200, 1), "exceed"),
        ((1, [1, 2], [1, 2, 3]), "broadcast"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        k_function(*arguments)
