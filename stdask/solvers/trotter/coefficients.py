"""The coefficients that the [method] table chooses, and the error coefficient that they give."""

from stdask.errors import InputError
from stdask.input.settings import MethodSettings
from stdask.solvers.trotter.factorizations import (
    LEAST_ERROR_SEVEN_FACTORS,
    SevenFactors,
    five_factors,
)

# Δ5 = (1 + 3z²)/72(1 − z²) as z → ∞, eq. (17); and Δ7 as ε → 0 in eqs. (31) and (32).
_ERROR_COEFFICIENT_OF_LIMITS = {"st5-inf": -1 / 24, "st7": 0.0}


def chosen_factors(settings: MethodSettings) -> SevenFactors | None:
    """The factors of `st5` or `st7-finite`; None for the methods without free coefficients."""
    try:
        if settings.name == "st5":
            return five_factors(settings.z or 0.0)
        if settings.coefficients:
            return SevenFactors(*settings.coefficients)
    except InputError as error:
        key = "z" if settings.name == "st5" else "coefficients"
        raise InputError(f"method.{key}: {error}") from None
    return LEAST_ERROR_SEVEN_FACTORS if settings.name == "st7-finite" else None


def error_coefficient(settings: MethodSettings) -> float | None:
    """Δ5 of eq. (17) or Δ7 of eq. (30): by how much the method's τ²∇²V term misses the exact 1/12.

    None for a method that is not exact at constant force, and so has larger errors than that.
    """
    factors = chosen_factors(settings)
    return factors.error_coefficient if factors else _ERROR_COEFFICIENT_OF_LIMITS.get(settings.name)
