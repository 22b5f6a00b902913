"""The density that a functional sees, ñ = n³/(n² + floor²) for n > 0 and zero below.

Suzuki–Trotter densities change sign in vacuum, where n^(1/3) has an infinite slope that would stall
the loop. A GGA sees the gradient of that same density, ∇ñ = ñ′∇n: with ∇n itself, many diverge as ñ
vanishes. The stencil is not applied to ñ, for its error would remain where ñ is zero.

Gradients have the shape (3, points), and are by the points' indices. The `metric` raises them to
contravariant vectors. Densities and gradients may be in single precision, but sums are in double.
"""

from typing import NamedTuple

from stdask.arrays import Array
from stdask.compiled import outer_loop
from stdask.terms.xc.uniform_gas import pointwise

# A density that counts as zero, and whose powers are still ordinary numbers.
_LEAST = 1e-24

Vector = tuple[float, float, float]
Metric = tuple[Vector, ...]


class Spin(NamedTuple):
    """One spin's density and gradient on some points, or the energy's derivatives by them."""

    density: Array
    gradient: Array


@pointwise
def _slopes(density: float, floor: float) -> tuple[float, float]:
    """The first and second derivative of ñ by n."""
    n = max(density, 0.0)
    inverse = 1 / (n**2 + floor**2)
    kept = n**2 * inverse
    return kept * (3 - 2 * kept), 2 * n * (floor * inverse) ** 2 * (3 - 4 * kept)


@pointwise
def _at(gradient: Array, index: int, factor: float) -> Vector:
    return factor * gradient[0, index], factor * gradient[1, index], factor * gradient[2, index]


@pointwise
def _dot(first: Vector, second: Vector) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@pointwise
def _raised(metric: Metric, vector: Vector) -> Vector:
    return _dot(metric[0], vector), _dot(metric[1], vector), _dot(metric[2], vector)


@pointwise
def _flushed(value: float, least: float) -> float:
    return value if abs(value) > least else 0.0


@outer_loop
def floored(density: Array, floor: float, seen: Array) -> None:
    for index in range(len(density)):
        n = max(density[index], 0.0)
        seen[index] = max(n**3 / (n**2 + floor**2), _LEAST)


@outer_loop
def floored_sigma(first: Spin, second: Spin, metric: Metric, floor: float, sigma: Array) -> None:
    """Write ∇ñ₁·∇ñ₂ into `sigma`, for two spins or for the same one twice."""
    for index in range(len(sigma)):
        lower = _at(first.gradient, index, _slopes(first.density[index], floor)[0])
        other = _at(second.gradient, index, _slopes(second.density[index], floor)[0])
        sigma[index] = _dot(lower, _raised(metric, other))


@outer_loop
def through_floor(density: Array, floor: float, potential: Array) -> None:
    """Overwrite an LDA's ∂e/∂ñ with ∂e/∂n."""
    for index in range(len(density)):
        potential[index] *= _slopes(density[index], floor)[0]


@outer_loop
def gga_through_floor(
    own: Spin,
    other: Spin | None,
    metric: Metric,
    floor: float,
    derivatives: tuple[Array, Array, Array],
    least: float,
    result: Spin,
) -> None:
    """Write one spin's ∂e/∂n = ñ′ ∂e/∂ñ + ñ″ ∇n·F and ∂e/∂∇n = ñ′ F, for the flux F = ∂e/∂∇ñ.

    F↑ = 2 ∂e/∂σ↑↑ ∇ñ↑ + ∂e/∂σ↑↓ ∇ñ↓, and the `derivatives` are ∂e/∂ñ↑ and those two by σ.
    Results below `least` become zero.
    """
    by_density, by_own, by_mixed = derivatives
    for index in range(len(by_density)):
        slope, curvature = _slopes(own.density[index], floor)
        x, y, z = _at(own.gradient, index, 2 * by_own[index] * slope)
        if other is not None:
            factor = by_mixed[index] * _slopes(other.density[index], floor)[0]
            more = _at(other.gradient, index, factor)
            x, y, z = x + more[0], y + more[1], z + more[2]
        flux = _raised(metric, (x, y, z))
        potential = slope * by_density[index] + _dot(_at(own.gradient, index, curvature), flux)
        result.density[index] = _flushed(potential, least)
        result.gradient[0, index] = _flushed(slope * flux[0], least)
        result.gradient[1, index] = _flushed(slope * flux[1], least)
        result.gradient[2, index] = _flushed(slope * flux[2], least)
