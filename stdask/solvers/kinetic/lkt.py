"""The functional of Luo, Karasiev and Trickey, Phys. Rev. B 98, 041111 (2018).

T_P = C ∫ n^(5/3)/cosh(1.3 s), where s = |∇n|/2k_F n. In terms of a = |φ|^(5/3) that is
C ∫ a²/cosh(x) with x = b |∇φ|/a, which needs no floor of the density.
"""

import math

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.parallel.field import Field, integral
from stdask.parallel.lazy import Lazy
from stdask.solvers.kinetic.weizsaecker import THOMAS_FERMI, WeizsaeckerAndPauli, two_thirds
from stdask.system.grid import Grid
from stdask.terms import isotropic_stress
from stdask.terms.xc.gradient import gradient, minus_divergence
from stdask.terms.xc.semilocal import gradient_stress

_B = 1.3 / (3 * math.pi**2) ** (1 / 3)
# The x of the formula is clipped to these: below, tanh(x)/x is 1; above, 1/cosh(x) is under 1e-17.
_LEAST_X, _MOST_X = 1e-6, 40.0


class Lkt(WeizsaeckerAndPauli):
    """The LKT functional. It is semilocal, and becomes von Weizsäcker's in a density's tails."""

    coarseness, seconds_per_point, bytes_per_point = 1.15, 2e-7, 68

    def pauli(self, root: Field) -> tuple[Lazy, Field]:
        parts = root.map(_pointwise, gradient(root), self.grid)
        slope = minus_divergence(parts[2], parts[1]).map(np.asarray, self.dtype)
        return parts[0].map(_integral, self.grid).total(), slope

    def pauli_stress(self, root: Field) -> list[Lazy]:
        """The stress of T_P. As the volume Ω grows, φ and its gradient fall as 1/√Ω."""
        (energy, slope), gradients = self.pauli(root), gradient(root)
        fluxes = root.map(_pointwise, gradients, self.grid)[2].map(np.multiply, 2)
        thinning = integral([root], [slope], self.grid.point_volume)
        return [
            isotropic_stress(energy, 1, self.grid),
            isotropic_stress(thinning, -1, self.grid),
            gradients.map(gradient_stress, fluxes, self.grid).total(),
        ]

    def pauli_density(self, root: Field) -> Field:
        return root.map(_pointwise, gradient(root), self.grid)[0]

    @staticmethod
    def stiffness(q_squared: Array, wave_number: float) -> Array:
        """About ½ δ²T/δφ². Its q² term is q²/4 in a gas and q²/2 in a tail; this lies between."""
        return 0.35 * q_squared + 2 / 3 * wave_number**2


def _integral(block: Array, grid: Grid) -> float:
    return float(block.sum()) * grid.point_volume


def _pointwise(root: Array, gradients: Array, grid: Grid) -> tuple[Array, Array, Array]:
    """The energy per volume e, ½ ∂e/∂φ, and ½ ∂e/∂∇φ."""
    values, lower = np.ravel(root).astype(float), gradients.reshape(3, -1)
    fluxes, powers = np.linalg.inv(grid.steps @ grid.steps.T) @ lower, two_thirds(values)
    _fill(values, powers, lower, fluxes)
    return values.reshape(root.shape), powers.reshape(root.shape), fluxes.reshape(gradients.shape)


@compiled(fastmath=True, error_model="numpy")
def _fill(roots: Array, powers: Array, lower: Array, fluxes: Array) -> None:
    """Overwrite φ with e, |φ|^(2/3) with ½ ∂e/∂φ, and the raised gradient with ½ ∂e/∂∇φ."""
    for i in range(len(roots)):
        square = (
            lower[0, i] * fluxes[0, i] + lower[1, i] * fluxes[1, i] + lower[2, i] * fluxes[2, i]
        )
        signed = roots[i] * powers[i]
        x = min(max(_B * math.sqrt(abs(square)) / (abs(signed) + 1e-100), _LEAST_X), _MOST_X)
        decay = math.exp(-x)
        sech, tanh = 2 * decay / (1 + decay**2), (1 - decay**2) / (1 + decay**2)
        roots[i] = THOMAS_FERMI * signed**2 * sech
        powers[i] *= 5 / 6 * THOMAS_FERMI * signed * sech * (2 + x * tanh)
        for axis in range(3):
            fluxes[axis, i] *= -THOMAS_FERMI * _B**2 / 2 * sech * tanh / x
