"""Any pair interaction V(r), from its values at logarithmically spaced distances.

Each integral here has the form ∫ f(r) K(qr) d ln r. On such distances that is a correlation, for
which the trapezoid rule converges exponentially. Where the distances grow too sparse for the
oscillations of K, these are faded out smoothly, which leaves the integral of a smooth f unchanged.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, jv, yv

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.system.balls import ball_form_factor, ball_volume
from stdask.system.tables import cubic_lookup

# The table has this step in ln r, and runs from this distance in bohr out to 8e13.
_STEP, _NEAREST = 1e-3, 1e-10
_DISTANCES = _NEAREST * np.exp(_STEP * np.arange(55_000))
_STRIDE = 8  # steps of ln q between the computed integrals, which are interpolated
# The kernel fades out around this qr, where a period of 2π still has a dozen distances.
_FADE_CENTER, _FADE_WIDTH = 500.0, 50.0
# An integral counts as divergent if its power of r is this near to a logarithmic divergence.
_MARGINAL_POWER = 0.01
# How gradually and at what distance the long range takes over, in units of `Grid.resolved_width`.
_SPLIT_WIDTH, _SPLIT_CENTER = 1.0, 3.6


@dataclass(frozen=True, eq=False)
class RadialPair:
    """A tabulated pair potential. A user's function thus never has to reach a worker."""

    dimension: int
    values: Array

    @classmethod
    def sample(cls, function: Callable[[Array], Array], dimension: int) -> "RadialPair":
        with np.errstate(all="ignore"):
            values = np.asarray(function(_DISTANCES.copy()))
        if values.shape != _DISTANCES.shape or values.dtype.kind not in "biuf":
            raise InputError("the function must map an array of distances to as many real numbers")
        if (bad := ~np.isfinite(values)).any():
            raise InputError(f"the function is {values[bad][0]} at r = {_DISTANCES[bad][0]:.3g}")
        pair = cls(dimension, values.astype(float))
        if pair._power_at_zero + dimension < _MARGINAL_POWER:
            raise InputError(
                f"the integrals of eq. (48) diverge at r = 0, where the interaction grows as "
                f"1/r^{-pair._power_at_zero:.2g}; in {dimension}D it must grow more slowly than "
                f"1/r^{dimension}"
            )
        return pair

    @property
    def power_at_infinity(self) -> float:
        far, last = np.abs(self.values[[-1001, -1]])
        return math.log(last / far) / (1000 * _STEP) if far and last else -math.inf

    def transform(self, q_squared: Array) -> Array:
        return self._transform(self._closed_values, q_squared, self.power_at_infinity)

    def long_range(self, distance: Array, width: float) -> Array:
        position = np.log(np.maximum(distance, _NEAREST) / _NEAREST) / _STEP
        values = cubic_lookup(self.values, position) * (1 - _short_share(distance, width))
        return np.where(distance > 0, values, 0.0)

    def short_range_transform(self, q_squared: Array, width: float) -> Array:
        values = self._closed_values * _short_share(_DISTANCES, width)
        return self._transform(values, q_squared, -math.inf)

    def exchange(self, wave_number: Array) -> tuple[Array, Array]:
        order, values = self.dimension / 2, self._closed_values
        energy = _integral(values, lambda z: _bessel_product(order, order, z), wave_number)
        potential = _integral(
            values, lambda z: z * _bessel_product(order, order - 1, z), wave_number
        )
        return -order * energy, -potential

    @property
    def _power_at_zero(self) -> float:
        first, near = np.abs(self.values[[0, 1000]])
        return math.log(near / first) / (1000 * _STEP) if first and near else math.inf

    @property
    def _closed_values(self) -> Array:
        """The values, with the integral from zero to the first distance added to the first."""
        values = self.values.copy()
        values[0] /= -math.expm1(-(self._power_at_zero + self.dimension) * _STEP)
        return values

    def _transform(self, values: Array, q_squared: Array, far_power: float) -> Array:
        dimension, result = self.dimension, np.zeros_like(q_squared)
        shells = dimension * ball_volume(dimension) * _DISTANCES**dimension * values
        if (waves := q_squared > 0).any():
            result[waves] = _integral(
                shells,
                lambda z: ball_form_factor(dimension - 2, z) * _unfaded(z),
                np.sqrt(q_squared[waves]),
            )
        if far_power + dimension < -_MARGINAL_POWER:
            beyond = shells[-1] / -(far_power + dimension)
            result[~waves] = (shells.sum() - shells[-1] / 2) * _STEP + beyond
        return result


def _integral(values: Array, kernel: Callable[[Array], Array], q: Array) -> Array:
    """∫ values(r) kernel(qr) d ln r, interpolated between points that do not depend on `q`."""
    position = np.log(q) / (_STRIDE * _STEP)
    first, last = math.floor(position.min()) - 1, math.floor(position.max()) + 2
    steps = np.arange(first * _STRIDE, last * _STRIDE + len(values))
    samples = kernel(_NEAREST * np.exp(_STEP * steps))
    windows = np.lib.stride_tricks.sliding_window_view(samples, len(values))[::_STRIDE]
    return cubic_lookup(np.vecdot(windows, values) * _STEP, position - first)


def _unfaded(z: Array) -> Array:
    return erfc((z - _FADE_CENTER) / _FADE_WIDTH) / 2


def _bessel_product(first: float, second: float, z: Array) -> Array:
    """J_first(z) J_second(z), for orders that are equal or fall by one, faded to its mean."""
    result = (1 if first == second else (first - 0.5) / z) / (np.pi * z)
    near = z < 2 * _FADE_CENTER
    x, share = z[near], _unfaded(z[near])
    product = jv(first, x) * jv(second, x)
    x = np.maximum(x, 1.0)  # Y diverges at zero, where the mean has no weight
    mean = (product + yv(first, x) * yv(second, x)) / 2
    result[near] = share * product + (1 - share) * mean
    return result


def _short_share(distance: Array, width: float) -> Array:
    """The smooth step from 1 to 0 that splits V(r) into a short and a long range."""
    return erfc((distance / width - _SPLIT_CENTER) / _SPLIT_WIDTH) / 2
