"""The density that a functional sees, ñ = n³/(n² + floor²) for n > 0 and zero below.

Suzuki–Trotter densities change sign in vacuum, where n^(1/3) has an infinite slope that would stall
the loop. A GGA sees the gradient of that same density, ∇ñ = ñ′∇n: with ∇n itself, many diverge as ñ
vanishes. The stencil is not applied to ñ, for its error would remain where ñ is zero.

Vectors have the shape (3, points). `lower` is ∇n, and `upper` its contravariant form.
"""

from stdask.arrays import Array
from stdask.terms.xc.uniform_gas import fused_loop, pointwise

# A density that counts as zero, and whose powers are still ordinary numbers.
_LEAST = 1e-24


@pointwise
def _slopes(density: float, floor: float) -> tuple[float, float]:
    """The first and second derivative of ñ by n."""
    n = max(density, 0.0)
    inverse = 1 / (n**2 + floor**2)
    kept = n**2 * inverse
    return kept * (3 - 2 * kept), 2 * n * (floor * inverse) ** 2 * (3 - 4 * kept)


@pointwise
def _dot(lower: Array, upper: Array, index: int) -> float:
    x, y, z = lower[0, index], lower[1, index], lower[2, index]
    product: float = x * upper[0, index] + y * upper[1, index] + z * upper[2, index]
    return product


@fused_loop
def floored(density: Array, floor: float, seen: Array) -> None:
    for index in range(len(density)):
        n = max(density[index], 0.0)
        seen[index] = max(n**3 / (n**2 + floor**2), _LEAST)


@fused_loop
def floored_sigma(
    first: Array, lower: Array, second: Array, upper: Array, floor: float, sigma: Array
) -> None:
    """Write ∇ñ₁·∇ñ₂ into `sigma`, for two densities or for the same one twice."""
    for index in range(len(sigma)):
        scale = _slopes(first[index], floor)[0] * _slopes(second[index], floor)[0]
        sigma[index] = scale * _dot(lower, upper, index)


@fused_loop
def spinless_flux(density: Array, floor: float, by_sigma: Array, upper: Array) -> None:
    """Overwrite ∇n with ∂e/∂∇ñ = 2 ∂e/∂σ ∇ñ."""
    for index in range(len(density)):
        scale = 2 * by_sigma[index] * _slopes(density[index], floor)[0]
        for axis in range(3):
            upper[axis, index] *= scale


@fused_loop
def spin_fluxes(
    up: Array, down: Array, floor: float, by_sigma: Array, of_up: Array, of_down: Array
) -> None:
    """Overwrite each spin's ∇n with its flux: ∂e/∂∇ñ↑ = 2 ∂e/∂σ↑↑ ∇ñ↑ + ∂e/∂σ↑↓ ∇ñ↓."""
    for index in range(len(up)):
        up_slope, down_slope = _slopes(up[index], floor)[0], _slopes(down[index], floor)[0]
        for axis in range(3):
            first, second = up_slope * of_up[axis, index], down_slope * of_down[axis, index]
            of_up[axis, index] = 2 * by_sigma[0, index] * first + by_sigma[1, index] * second
            of_down[axis, index] = 2 * by_sigma[2, index] * second + by_sigma[1, index] * first


@fused_loop
def through_floor(density: Array, floor: float, potential: Array) -> None:
    """Overwrite an LDA's ∂e/∂ñ with ∂e/∂n."""
    for index in range(len(density)):
        potential[index] *= _slopes(density[index], floor)[0]


@fused_loop
def gga_through_floor(
    density: Array, lower: Array, floor: float, potential: Array, flux: Array
) -> None:
    """Overwrite ∂e/∂ñ with ∂e/∂n = ñ′ ∂e/∂ñ + ñ″ ∇n·∂e/∂∇ñ, and ∂e/∂∇ñ with ∂e/∂∇n."""
    for index in range(len(density)):
        slope, curvature = _slopes(density[index], floor)
        potential[index] = slope * potential[index] + curvature * _dot(lower, flux, index)
        for axis in range(3):
            flux[axis, index] *= slope
