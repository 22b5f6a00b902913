"""The energy per particle ε of the uniform electron gas, at the radius r_s and the polarisation ζ.

Each function returns ε with its slope r_s ∂ε/∂r_s, and with ∂ε/∂ζ if it has spin.
"""

import math

import numba

from stdask.compiled import compiled
from stdask.terms.xc.logarithm import log

pointwise = numba.njit(inline="always", fastmath=True, error_model="numpy")
fused_loop = compiled(fastmath=True, error_model="numpy")

RS = (3 / (4 * math.pi)) ** (1 / 3)
"""The constant r_s n^(1/3)."""
EXCHANGE = -3 / 4 * (3 / math.pi) ** (1 / 3)
"""Dirac's ε_x / n^(1/3)."""
CBRT2 = 2 ** (1 / 3)

Fit = tuple[float, ...]
# Perdew and Zunger's γ, β₁, β₂, A, B, C and D; see `perdew_zunger`.
PZ_UNPOLARISED = (-0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116)
PZ_POLARISED = (-0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048)
# Perdew and Wang's α₁ and β₁ to β₄; see `perdew_wang`.
PW_UNPOLARISED = (0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
PW_POLARISED = (0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
PW_STIFFNESS = (0.11125, 10.357, 3.6231, 0.88026, 0.49671)
# The amplitude A of each of these three, and f″(0): as printed, and with the digits that PBE uses.
PW_PRINTED = (0.031091, 0.015545, 0.016887, 1.709921)
PW_PRECISE = (0.0310907, 0.01554535, 0.0168869, 4 / (9 * (CBRT2 - 1)))


@pointwise
def dilute_perdew_zunger(rs: float, fit: Fit) -> tuple[float, float]:
    gamma, first, second = fit[0], fit[1] * math.sqrt(rs), fit[2] * rs
    inverse = 1 / (1 + first + second)
    return gamma * inverse, -gamma * inverse**2 * (first / 2 + second)


@pointwise
def perdew_zunger(rs: float, fit: Fit) -> tuple[float, float]:
    """The correlation energy of Perdew and Zunger, Phys. Rev. B 23, 5048 (1981), and its slope.

    ε_c = γ/(1 + β₁√r_s + β₂r_s) for r_s ≥ 1, and A ln r_s + B + C r_s ln r_s + D r_s below.
    """
    if rs >= 1:
        return dilute_perdew_zunger(rs, fit)
    ln, (a, b, c, d) = math.log(rs), fit[3:]
    return a * ln + b + (c * ln + d) * rs, a + (c * ln + c + d) * rs


@pointwise
def perdew_wang(rs: float, amplitude: float, fit: Fit) -> tuple[float, float]:
    """The correlation energy of Perdew and Wang, Phys. Rev. B 45, 13244 (1992), and its slope.

    ε_c = −2A (1 + α₁r_s) ln(1 + 1/(2A Σ_k β_k r_s^(k/2))).
    """
    alpha, beta1, beta2, beta3, beta4 = fit
    x = math.sqrt(rs)
    series = 2 * amplitude * x * (beta1 + x * (beta2 + x * (beta3 + x * beta4)))
    series_slope = amplitude * x * (beta1 + x * (2 * beta2 + x * (3 * beta3 + x * 4 * beta4)))
    factor, ln = -2 * amplitude * (1 + alpha * rs), log(1 + 1 / series)
    slope = -2 * amplitude * alpha * rs * ln - factor * series_slope / (series * (series + 1))
    return factor * ln, slope


@pointwise
def spin_interpolation(plus: float, minus: float) -> tuple[float, float]:
    """f(ζ) = ((1 + ζ)^(4/3) + (1 − ζ)^(4/3) − 2)/(2^(4/3) − 2) and f′(ζ), from (1 ± ζ)^(1/3)."""
    scale = 1 / (2 * CBRT2 - 2)
    return scale * (plus**4 + minus**4 - 2), scale * 4 / 3 * (plus - minus)


@pointwise
def perdew_zunger_with_spin(rs: float, plus: float, minus: float) -> tuple[float, float, float]:
    """ε_c = ε₀ + f(ζ) (ε₁ − ε₀), between the unpolarised and the polarised gas."""
    f, f_slope = spin_interpolation(plus, minus)
    e0, slope0 = perdew_zunger(rs, PZ_UNPOLARISED)
    e1, slope1 = perdew_zunger(rs, PZ_POLARISED)
    return e0 + f * (e1 - e0), slope0 + f * (slope1 - slope0), f_slope * (e1 - e0)


@pointwise
def perdew_wang_with_spin(
    rs: float, plus: float, minus: float, digits: Fit
) -> tuple[float, float, float]:
    """ε_c = ε₀ + f(ζ) (α_c (1 − ζ⁴)/f″(0) + (ε₁ − ε₀) ζ⁴), with the spin stiffness α_c."""
    f, f_slope = spin_interpolation(plus, minus)
    zeta = (plus**3 - minus**3) / 2
    e0, slope0 = perdew_wang(rs, digits[0], PW_UNPOLARISED)
    e1, slope1 = perdew_wang(rs, digits[1], PW_POLARISED)
    fitted, fitted_slope = perdew_wang(rs, digits[2], PW_STIFFNESS)
    stiffness, stiffness_slope = -fitted / digits[3], -fitted_slope / digits[3]
    rise = stiffness + (e1 - e0 - stiffness) * zeta**4
    rise_slope = stiffness_slope + (slope1 - slope0 - stiffness_slope) * zeta**4
    by_zeta = f_slope * rise + 4 * f * (e1 - e0 - stiffness) * zeta**3
    return e0 + f * rise, slope0 + f * rise_slope, by_zeta
