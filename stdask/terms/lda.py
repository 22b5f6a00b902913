"""Exchange and correlation of the electron gas in the local density approximation.

Exchange is Dirac's; correlation is that of Perdew and Zunger, Phys. Rev. B 23, 5048 (1981).
"""

import math
from dataclasses import dataclass

import numba
import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Components
from stdask.parallel.lazy import Lazy
from stdask.terms import Term

# Suzuki–Trotter densities change sign in vacuum, where n^(1/3) has an infinite slope that would
# stall the loop. The functional therefore sees n³/(n² + floor²) for n > 0, and zero below.
DENSITY_FLOOR = 1e-6

_RS_CUBED = 3 / (4 * math.pi)
_EXCHANGE = -3 / 4 * (9 / (4 * math.pi**2)) ** (1 / 3)
_GAMMA, _BETA1, _BETA2 = -0.1423, 1.0529, 0.3334
_A, _B, _C, _D = 0.0311, -0.048, 0.0020, -0.0116


@dataclass(frozen=True)
class LocalDensity(Term):
    """E = ∫ n ε_xc(n), with the energy per particle ε_xc of the uniform gas."""

    point_volume: float
    correlation: bool = True
    floor: float = DENSITY_FLOOR
    name: str = "xc"

    def __call__(self, density: Components) -> tuple[Lazy, Components]:
        both = density[0].map(_local_density, self)
        return both[0].total(), (both[1],)


def _local_density(density: Array, term: LocalDensity) -> tuple[float, Array]:
    values = np.ascontiguousarray(density, dtype=float).ravel()
    # NumPy's cube root is vectorised; Numba's is not.
    potential = _floored(values, term.floor)
    np.cbrt(potential, out=potential)
    energy = _from_cube_roots(values, potential, term.floor, term.correlation)
    return energy * term.point_volume, potential.reshape(density.shape)


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _floored(density: Array, floor: float) -> Array:
    result = np.empty_like(density)
    for index in range(len(density)):
        n = max(density[index], 1e-20)
        result[index] = n**3 / (n**2 + floor**2)
    return result


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _from_cube_roots(density: Array, roots: Array, floor: float, correlation: bool) -> float:
    """Overwrite `roots` with the potential, and return the summed energy density."""
    total = 0.0
    for index in range(len(density)):
        root, rs = roots[index], _RS_CUBED ** (1 / 3) / roots[index]
        energy = _EXCHANGE / _RS_CUBED ** (1 / 3) * root
        potential = 4 / 3 * energy
        if correlation and rs >= 1:
            first, second = _BETA1 * math.sqrt(rs), _BETA2 * rs
            inverse = 1 / (1 + first + second)
            energy += _GAMMA * inverse
            potential += _GAMMA * inverse**2 * (1 + 7 / 6 * first + 4 / 3 * second)
        elif correlation:
            log = math.log(rs)
            energy += _A * log + _B + _C * rs * log + _D * rs
            potential += _A * log + _B - _A / 3 + 2 / 3 * _C * rs * log + (2 * _D - _C) / 3 * rs
        kept = root**3 / max(density[index], 1e-20)
        total += root**3 * energy
        roots[index] = potential * kept * (3 - 2 * kept)
    return total
