"""The special function K_D(A, B) of appendices B and C.

The phase φ(s) = As + (Bs)³/3 + 1/4s of eq. (B.12) is stationary at s0² = 1 / 2(√(A² + B³) + A),
eq. (C.2). With s = s0 z it reads

    φ = φ0 + (z − 1)² [inverse / z + cubic (z + 2) / 3],    inverse = 1 / 4s0,  cubic = (B s0)³.

Whatever A and B are, exp(iφ) dies away on both sides of z = 1 along the straight line at 30° to
the real axis. So eq. (C.3) is integrated along that line, where it hardly oscillates, instead of
by eqs. (C.15) to (C.17), whose tails decay only as a power. The line starts on the imaginary
axis, along which the integral has no real part.
"""

import cmath
import math

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.errors import InputError
from stdask.input.arguments import real_array

_DIRECTION = complex(math.sqrt(3), 1) / 2
_IMAGINARY_AXIS = 1 / _DIRECTION.real
"""How far back from the saddle the line meets the imaginary axis."""
_DECAY = 34.0
"""The line is cut where |exp(iφ)| has fallen to exp(−_DECAY)."""
_RULE_BEFORE, _RULE_AFTER = (np.column_stack(leggauss(count)) for count in (40, 56))
# |K| is at most about (2 s0)^(−D), and these limits keep every intermediate in range.
_NEGLIGIBLE, _LARGEST = 1e-30, 1e100


def k_function(dimension: int, a: ArrayLike, b: ArrayLike) -> Array | float:
    """K_D(A, B) = (1/π) ∫ ds exp(iAs + i(Bs)³/3 + i/4s) / (2is)^(D+1), eq. (B.11).

    D is 1, 2 or 3, A is real and B ≥ 0. `a` and `b` broadcast against each other, and two scalars
    give a scalar. At B = 0 the value is A^(D/2) J_D(√A) for positive A, and zero otherwise.

    The error is below 1e-12 of the local amplitude of K, or of 1 if that is larger. For huge
    arguments, add the effect of rounding the phase, which is of order √A + B^(3/4).
    """
    if np.ndim(dimension) or isinstance(dimension, bool) or dimension not in (1, 2, 3):
        raise InputError(f"k_function: dimension must be 1, 2 or 3, not {dimension!r}")
    a, b = _checked(a, b)
    return _tabulate(int(dimension), a.flatten(), b.flatten()).reshape(a.shape)[()]


def _checked(a: ArrayLike, b: ArrayLike) -> tuple[Array, ...]:
    a, b = real_array(a, "k_function: a"), real_array(b, "k_function: b")
    if (b < 0).any():
        raise InputError(f"k_function: b must not be negative, but holds {b.min():g}")
    if (np.abs(a) > _LARGEST).any() or (b > _LARGEST).any():
        raise InputError(f"k_function: a and b must not exceed {_LARGEST:g} in size")
    try:
        return tuple(np.broadcast_arrays(a, b))
    except ValueError:
        raise InputError(
            f"k_function: a of shape {a.shape} and b of shape {b.shape} do not broadcast"
        ) from None


@compiled()
def _tabulate(dimension: int, a: Array, b: Array) -> Array:
    values = np.empty(len(a))
    for index in range(len(a)):
        values[index] = _saddle_integral(dimension, a[index], b[index])
    return values


@compiled()
def _saddle_integral(dimension: int, a: float, b: float) -> float:
    # √(A² + B³) ± A, of which the smaller comes from their product B³ without cancellation.
    root = b**1.5
    larger = math.hypot(a, root) + abs(a)
    smaller = root * (root / larger) if root else 0.0
    plus, minus = (larger, smaller) if a > 0 else (smaller, larger)
    inverse = math.sqrt(plus / 8)
    if inverse < _NEGLIGIBLE:
        return 0.0
    cubic = minus / (8 * inverse)

    before, after = _reach(inverse, cubic)
    integral = 0j
    for node, weight in _RULE_BEFORE:
        t = -before * (node + 1) / 2
        integral += weight * before / 2 * _integrand(dimension, inverse, cubic, t)
    # For small A and B the tail is a long power law, so its nodes are spaced in ln(1 + t).
    span = math.log1p(after)
    for node, weight in _RULE_AFTER:
        t = math.expm1(span * (node + 1) / 2)
        integral += weight * span / 2 * (1 + t) * _integrand(dimension, inverse, cubic, t)

    at_saddle = cmath.exp(2j * (inverse - cubic / 3)) / 1j ** (dimension + 1)
    return (2 * inverse) ** dimension / math.pi * (at_saddle * _DIRECTION * integral).real


@compiled()
def _integrand(dimension: int, inverse: float, cubic: float, t: float) -> complex:
    """exp(iφ − iφ0) / z^(D+1) at z = 1 + t e^(iπ/6)."""
    offset = t * _DIRECTION
    reciprocal = 1 / (1 + offset)
    value = cmath.exp(1j * offset * offset * (inverse * reciprocal + cubic / 3 * (3 + offset)))
    for _ in range(dimension + 1):
        value *= reciprocal
    return value


@compiled()
def _reach(inverse: float, cubic: float) -> tuple[float, float]:
    """How far before and after the saddle the integrand matters.

    These follow from Im φ = t² [inverse sin(π/3 − arg z) / |z| + cubic (sin(π/3) + t/3)].
    """
    before = min(math.sqrt(_DECAY / (0.86 * inverse + 0.48 * cubic)), _IMAGINARY_AXIS)
    after = math.sqrt(_DECAY / (0.86 * inverse)) + 2 * _DECAY / inverse
    if cubic:
        after = min(after, math.sqrt(_DECAY / (0.86 * cubic)), (3 * _DECAY / cubic) ** (1 / 3))
    return before, after
