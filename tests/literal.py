"""The paper's density integrals as they are printed, summed point by point.

This is the slow, independent check on the fast path: it has no FFT, no time nodes and no table
of factorizations, and must never import them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfc, j1, jv, spherical_jn

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.arguments import real_array, real_number
from stdask.solvers.trotter.k_function import k_function

Field = Callable[[Array], Array]
Integrand = Callable[[Array, Array], Array]
"""A function of local Fermi energies, and of the indices of the mesh points that have them."""

_SMEARING_WIDTHS = 4.5
"""The Gaussian's weight beyond this many widths is 2e-10."""


@dataclass(frozen=True)
class LiteralDensity:
    """The density at single points, by the midpoint rule on a ball around each.

    The integrand counts in full out to half the `radius`, and then fades smoothly, so that
    oscillating tails converge. Vary `radius` and `spacing` to see the error.

    - In a trap, `st3p` and `ring` end where the local Fermi energy turns negative: take twice
      that distance. The gradient methods have tails there too.
    - Elsewhere, with Fermi wave number k, smearing ends the tails near 4k / `smearing`.
      Those of the gradient methods then fall about as 1 / radius².
    - The spacing must resolve the potential, and be below about 1/k. The gradient methods
      need several times less where ∇V vanishes in a forbidden region.

    A point costs (2 radius / spacing)^D terms, and the square of that for `ring`. Smearing
    multiplies this by 30 or more.
    """

    potential: Field
    """V at positions of shape (n, D), with shape (n,)."""
    mu: float
    radius: float
    spacing: float
    smearing: float = 0.0
    """σ in the occupation ½ erfc((e − μ)/σ)."""
    gradient: Field | None = None
    """∇V at positions of shape (n, D), with shape (n, D). Only `st7` and `st5_inf` need it."""

    def __post_init__(self) -> None:
        for name in ("mu", "radius", "spacing", "smearing"):
            real_number(getattr(self, name), name)
        if not 0 < self.spacing < self.radius:
            raise InputError(f"spacing = {self.spacing} must lie between 0 and the radius")
        if self.smearing < 0:
            raise InputError(f"smearing = {self.smearing} must not be negative")

    def st3p(self, point: ArrayLike) -> float:
        """The density of `st3p` at a point, by eq. (36)."""
        return self._single_integral(_position(point), x=1, local=0, y=1 / 2)

    def ring(
        self, point: ArrayLike, x: tuple[float, float, float], y: tuple[float, float, float]
    ) -> float:
        """The density by eqs. (38) and (41), for x = (x1, x2, x3 + x4) and y = (y0, y1, y2)."""
        r, (x1, x2, local), (y0, y1, y2) = _position(point), x, y
        if not (math.isclose(sum(x), 1) and math.isclose(sum(y), 1)):
            raise InputError(f"x = {x} and y = {y} must each sum to 1")
        if min(y) < 0 or sorted(y)[1] == 0:
            raise InputError(f"y = {y} must hold no negative number, and at most one zero")
        # Where a kinetic factor is missing, the two positions that it would join are one.
        if y0 == 0:
            return self._single_integral(r, x1 + x2, local, y1)
        if y1 == 0:
            return self._single_integral(r, x2, local + x1, y0)
        if y2 == 0:
            return self._single_integral(r, x1, local + x2, y0)

        offsets, weights = self._mesh(len(r))
        potential, squares = self._potential(r + offsets), (offsets**2).sum(axis=1)
        remainder = self.mu - local * self._potential(r[None]) - x2 * potential
        total = 0.0
        for first, offset in enumerate(offsets):
            energy = remainder - x1 * potential[first]
            second = np.flatnonzero(energy > -_SMEARING_WIDTHS * self.smearing)
            between = ((offsets[second] - offset) ** 2).sum(axis=1)
            a = np.sqrt(between / y0 + squares[first] / y1 + squares[second] / y2)  # eq. (39)
            terms = self._bessel_terms(3 * len(r) / 2, energy[second], a)
            total += weights[first] * (weights[second] @ terms)
        return 2 * total / (y0 * y1 * y2) ** (len(r) / 2)

    def st7(self, point: ArrayLike) -> float:
        """The density of `st7` at a point, by eq. (B.13): eq. (42) with eq. (43)."""
        return self._gradient_integral(_position(point), x=2 / 3, steepness=1 / 3)

    def st5_inf(self, point: ArrayLike) -> float:
        """The density of `st5-inf` at a point, by eq. (B.13) with the wave number of eq. (44)."""
        return self._gradient_integral(_position(point), x=1, steepness=2)

    def _single_integral(self, r: Array, x: float, local: float, y: float) -> float:
        """A ring of two kinetic factors, y and 1 − y. For y = ½ this is eq. (36) as printed."""
        offsets, weights = self._mesh(len(r))
        energy = self.mu - local * self._potential(r[None]) - x * self._potential(r + offsets)
        a = np.linalg.norm(offsets, axis=1) / math.sqrt(y * (1 - y))
        return 2 * (weights @ self._bessel_terms(len(r), energy, a)) / (y * (1 - y)) ** (len(r) / 2)

    def _gradient_integral(self, r: Array, x: float, steepness: float) -> float:
        if self.gradient is None:
            raise InputError("st7 and st5-inf need the gradient of the potential")
        dimension = len(r)
        offsets, weights = self._mesh(dimension)
        energy = self.mu - (1 - x) * self._potential(r[None]) - x * self._potential(r + offsets)
        slope = _sample(self.gradient, "gradient", r + offsets, offsets.shape)
        squares = (offsets**2).sum(axis=1)
        b = 4 * squares * np.cbrt(steepness * (slope**2).sum(axis=1))  # eq. (B.10)

        def integrand(energy: Array, at: Array) -> Array:
            k = k_function(dimension, 8 * squares[at] * energy, b[at])  # eq. (B.9)
            return k / (4 * math.pi * squares[at]) ** dimension

        return 2 * (weights @ self._smeared(integrand, energy, 2 * self.radius, signs=(1, -1)))

    def _bessel_terms(self, order: float, energy: Array, a: Array) -> Array:
        """(k / 2πa)^order J_order(ak), with k = √(2 energy) where that is real."""

        def integrand(energy: Array, at: Array) -> Array:
            k = np.sqrt(2 * energy)
            return (k / (2 * math.pi * a[at])) ** order * _bessel(order, a[at] * k)

        return self._smeared(integrand, energy, a.max(initial=0), signs=(1,))

    def _smeared(
        self, integrand: Integrand, energy: Array, distance: float, signs: tuple[int, ...]
    ) -> Array:
        """The integrand averaged over μ, where its energy has one of the given `signs`.

        It has a kink at zero energy and oscillates as fast as cos(k `distance`), so each sign
        has its own Gauss–Legendre rule, in k = √(2 |energy|).
        """
        result = np.zeros(len(energy))
        reach = _SMEARING_WIDTHS * self.smearing
        for sign in signs:
            # Zero energy belongs to the positive side alone.
            at = np.flatnonzero(energy >= -reach if sign > 0 else energy < reach)
            if not self.smearing:
                result[at] = integrand(energy[at], at)
                continue
            centre = sign * energy[at, None]
            low, high = np.sqrt(2 * np.maximum(centre - reach, 0)), np.sqrt(2 * (centre + reach))
            nodes, weights = _gauss_legendre(28 + int(distance * math.sqrt(reach) / 2))
            k = low + (high - low) * (nodes + 1) / 2
            gaussian = np.exp(-(((k**2 / 2 - centre) / self.smearing) ** 2))
            measure = weights * (high - low) / 2 * k / (math.sqrt(math.pi) * self.smearing)
            result[at] += (measure * gaussian * integrand(sign * k**2 / 2, at[:, None])).sum(axis=1)
        return result

    def _mesh(self, dimension: int) -> tuple[Array, Array]:
        """Offsets within the radius, none of them zero, and their volumes times the fading."""
        count = math.ceil(self.radius / self.spacing)
        axis = self.spacing * (np.arange(-count, count) + 1 / 2)
        offsets = np.stack(np.meshgrid(*[axis] * dimension), axis=-1).reshape(-1, dimension)
        fraction = np.linalg.norm(offsets, axis=1) / self.radius
        fading = erfc(16 * (fraction - 3 / 4)) / 2
        return offsets[fraction < 1], self.spacing**dimension * fading[fraction < 1]

    def _potential(self, positions: Array) -> Array:
        return _sample(self.potential, "potential", positions, positions.shape[:1])


def _position(point: ArrayLike) -> Array:
    r = np.atleast_1d(real_array(point, "the point"))
    if r.shape not in ((1,), (2,), (3,)):
        raise InputError(f"a point has 1, 2 or 3 coordinates, not shape {r.shape}")
    return r


def _sample(field: Field, name: str, positions: Array, shape: tuple[int, ...]) -> Array:
    values = real_array(field(positions), f"the {name}")
    if values.shape != shape:
        raise InputError(
            f"the {name} must have shape {shape} at positions of shape {positions.shape}, "
            f"not {values.shape}"
        )
    return values


def _bessel(order: float, x: Array) -> Array:
    """J_order(x), by SciPy's far quicker routines for special orders where they apply."""
    if order % 1:
        return np.sqrt(2 / math.pi * x) * spherical_jn(int(order), x)
    return j1(x) if order == 1 else jv(order, x)


@cache
def _gauss_legendre(count: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(count)
