"""The gradient approximation of Perdew, Burke and Ernzerhof: Phys. Rev. Lett. 77, 3865 (1996)."""

import math
from dataclasses import dataclass

from stdask.arrays import Array
from stdask.terms.xc.cube_root import cube_roots
from stdask.terms.xc.logarithm import exp, log
from stdask.terms.xc.uniform_gas import (
    CBRT2,
    EXCHANGE,
    PW_PRECISE,
    PW_UNPOLARISED,
    RS,
    fused_loop,
    perdew_wang,
    perdew_wang_with_spin,
    pointwise,
)

_KAPPA, _BETA = 0.804, 0.06672455060314922
_MU, _GAMMA = _BETA * math.pi**2 / 3, (1 - math.log(2)) / math.pi**2
# The reduced gradients are s² = _S σ/n^(8/3) and t² = _T σ/(φ² n^(7/3)).
_S, _T = 1 / (4 * (3 * math.pi**2) ** (2 / 3)), math.pi / (16 * (3 * math.pi**2) ** (1 / 3))


@dataclass(frozen=True)
class Pbe:
    """e = n (ε_x F(s) + ε_c + H(r_s, ζ, t)), with Perdew and Wang's ε_c."""

    needs_gradient = True

    def __call__(self, densities: Array, sigma: Array) -> tuple[float, Array, Array]:
        if len(densities) == 1:
            energy = _spinless(cube_roots(densities)[0], sigma[0])
        else:
            total = cube_roots(densities[0] + densities[1])
            energy = _with_spin(cube_roots(densities), total, sigma)
        return energy, densities, sigma


@pointwise
def _exchange(root: float, sigma: float) -> tuple[float, float, float]:
    """e_x, ∂e_x/∂n and ∂e_x/∂σ at n = root³, for F = 1 + κ − κ/(1 + μs²/κ)."""
    per_sigma, uniform = _S / root**8, EXCHANGE * root
    inverse = 1 / (1 + _MU / _KAPPA * per_sigma * sigma)
    factor, by_sigma = 1 + _KAPPA - _KAPPA * inverse, _MU * inverse**2 * per_sigma
    by_density = 4 / 3 * uniform * (factor - 2 * sigma * by_sigma)
    return root**3 * uniform * factor, by_density, root**3 * uniform * by_sigma


@pointwise
def _correlation(
    root: float, sigma: float, phi: float, uniform: float
) -> tuple[float, float, float, float]:
    """ε_c + H, and its derivatives by ε_c, φ and σ.

    H = γφ³ ln(1 + w (1 − 1/(1 + y + y²))), where w = exp(−ε_c/γφ³) − 1 and y = βt²/γw.
    """
    scale = _GAMMA * phi**3
    w = exp(-uniform / scale) - 1
    per_sigma = _BETA / _GAMMA * _T / (phi**2 * root**7 * w)
    y = min(per_sigma * sigma, 1e20)  # H has long been −ε_c, and powers of y would overflow
    rest = 1 / (1 + y * (1 + y))
    # The sum as one logarithm, in which nothing cancels at large gradients.
    argument = 1 - rest * w / (1 + w)
    energy, by_y = scale * log(argument), scale * w * (1 + 2 * y) * rest**2
    by_y /= argument * (1 + w)
    by_uniform = rest / (argument * (1 + w)) + by_y * y * (1 + w) / (scale * w)
    by_phi = (3 * (energy - uniform * by_uniform) - 2 * y * by_y) / phi
    return energy, by_uniform, by_phi, by_y * per_sigma


@fused_loop
def _spinless(roots: Array, sigmas: Array) -> float:
    """Overwrite n^(1/3) with ∂e/∂n and σ with ∂e/∂σ, and return Σ e."""
    total = 0.0
    for index in range(len(roots)):
        root, sigma = roots[index], sigmas[index]
        exchange, potential, exchange_by_sigma = _exchange(root, sigma)
        uniform, slope = perdew_wang(RS / root, PW_PRECISE[0], PW_UNPOLARISED)
        energy, by_uniform, _, by_sigma = _correlation(root, sigma, 1.0, uniform)
        total += exchange + root**3 * energy
        roots[index] = potential + energy - (by_uniform * slope + 7 * sigma * by_sigma) / 3
        sigmas[index] = exchange_by_sigma + root**3 * by_sigma
    return total


@fused_loop
def _with_spin(roots: Array, total_roots: Array, sigmas: Array) -> float:
    """Overwrite each n_σ^(1/3) with ∂e/∂n_σ and each σ with ∂e/∂σ, and return Σ e."""
    total = 0.0
    for index in range(len(total_roots)):
        root, up, down = total_roots[index], CBRT2 * roots[0, index], CBRT2 * roots[1, index]
        # Exchange is (e_x[2n↑] + e_x[2n↓])/2.
        up_energy, up_potential, up_by_sigma = _exchange(up, 4 * sigmas[0, index])
        down_energy, down_potential, down_by_sigma = _exchange(down, 4 * sigmas[2, index])

        plus, minus = up / root, down / root
        sigma = max(sigmas[0, index] + 2 * sigmas[1, index] + sigmas[2, index], 0.0)
        uniform, slope, by_zeta = perdew_wang_with_spin(RS / root, plus, minus, PW_PRECISE)
        phi = (plus**2 + minus**2) / 2
        energy, by_uniform, by_phi, by_sigma = _correlation(root, sigma, phi, uniform)
        by_zeta = by_uniform * by_zeta + by_phi * (1 / plus - 1 / minus) / 3
        potential = energy - (by_uniform * slope + 7 * sigma * by_sigma) / 3

        total += (up_energy + down_energy) / 2 + root**3 * energy
        roots[0, index] = up_potential + potential + minus**3 * by_zeta
        roots[1, index] = down_potential + potential - plus**3 * by_zeta
        sigmas[0, index] = 2 * up_by_sigma + root**3 * by_sigma
        sigmas[1, index] = 2 * root**3 * by_sigma
        sigmas[2, index] = 2 * down_by_sigma + root**3 * by_sigma
    return total
