"""The gradient term of eqs. (42) and (44), as an average over the energy of the source.

The factor exp(−(τb)³/3) grows without bound where the time nodes lie. But it is the transform of
an Airy function, ∫ Ai(x) exp(−τbx) dx, and so only shifts the source's energy by −bx. Cutting off
the oscillating tail of Ai smoothly bounds that shift, and then the same nodes serve as for every
other factorization. What is cut off is a phase that no grid could resolve.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.parallel.threads import in_slabs
from stdask.system.grid import Grid

STENCIL_REACH = 6  # grid points to each side, in the finite difference for ∇V
_TABLE_LENGTH = 1024  # widths b at which the average is tabulated
_DECAYED = 10.0  # the integral ends at this x, where Ai(x) is below 1e-9


@dataclass(frozen=True)
class AiryAverage:
    """The integral ∫ dx Ai(x) … of eq. (42), with the oscillating tail of Ai cut off."""

    cutoff: float
    """Ai(x) is halved at x = −cutoff."""

    @classmethod
    def for_accuracy(cls, accuracy: float, dimension: int) -> "AiryAverage":
        """The average with a cutoff for this accuracy. Fewer dimensions need a larger one."""
        return cls(min(max(9 * (1e-4 / accuracy) ** 0.2 * 1.5 ** (3 - dimension), 7.0), 24.0))

    @property
    def extent(self) -> float:
        """How far the average reaches into the tail of Ai: the largest −x."""
        return self.cutoff + 2.8 * self._softness

    def applied_to(
        self, sources: Iterator[Array], widths: Array, widest: float, times: Array, threads: int
    ) -> Iterator[Array]:
        """Yield the source of each time τ, multiplied by ∫ Ai(x) exp(−τbx) dx for b = `widths`.

        All times share one table of b up to `widest`, so that its errors cancel in their sum.
        """
        tabulated = widest * (np.arange(_TABLE_LENGTH + 2) / _TABLE_LENGTH) ** 2
        table = self._transform(np.outer(times, tabulated)).astype(np.result_type(widths, 1j))
        position = np.sqrt(np.minimum(widths / max(widest, 1e-30), 1)) * _TABLE_LENGTH
        result = np.empty(widths.shape, table.dtype)
        for row, source in zip(table, sources, strict=False):
            arrays = (array.reshape(-1) for array in (source, position, result))
            in_slabs(threads, _times_interpolated, *arrays, table=row)
            yield result

    @property
    def _softness(self) -> float:
        """The cut's width in x. It spans enough oscillations to leave Ai's moments unchanged."""
        return 6.4 / math.sqrt(self.cutoff)

    @cached_property
    def _band(self) -> float:
        """The frequency beyond which the Fourier transform of the cut Ai(x) vanishes."""
        return math.sqrt(self.extent) + 9 / self._softness

    def _transform(self, rate: Array) -> Array:
        """∫ Ai(x) exp(−rate x) dx with the cut, normalised to 1 at rate = 0."""
        from scipy.special import airy, erfc

        step = math.pi / self._band
        x = np.arange(-self.extent - self._softness, _DECAYED, step)
        weights = airy(x)[0] * erfc(-(x + self.cutoff) / self._softness)
        result, inside = np.zeros_like(rate), np.abs(rate.imag) < self._band
        series = np.polynomial.polynomial.polyval(np.exp(-rate[inside] * step), weights)
        result[inside] = series * np.exp(-rate[inside] * x[0]) / weights.sum()
        return result


def airy_widths(potential: Array, grid: Grid, wraps: list[bool], coefficient: float) -> Array:
    """b = (3 coefficient |∇V|²)^⅓, so that exp(−coefficient τ³ |∇V|²) = exp(−(τb)³/3).

    Near the ends of an axis that does not wrap, the potential is extrapolated.
    """
    slopes = [_derivative(potential, axis, wrap) for axis, wrap in enumerate(wraps)]
    squared = np.zeros(potential.shape)
    for row in np.linalg.inv(grid.steps):
        squared += (
            sum(share * slope for share, slope in zip(row, slopes, strict=True) if share) ** 2
        )
    return np.cbrt(3 * coefficient * squared)


def _derivative(values: Array, axis: int, wraps: bool) -> Array:
    """The derivative per grid step, by the central difference of order 2 × STENCIL_REACH."""
    reach, length = STENCIL_REACH, values.shape[axis]
    pads = [(reach, reach) if index == axis else (0, 0) for index in range(values.ndim)]
    if wraps:
        padded = np.pad(values, pads, "wrap")
    else:
        padded = np.pad(values, pads, "reflect", reflect_type="odd")

    def shifted(offset: int) -> Array:
        return padded[(slice(None),) * axis + (slice(reach + offset, reach + offset + length),)]

    result = np.zeros(values.shape)
    for k in range(1, reach + 1):
        weight = (-1) ** (k + 1) * math.comb(2 * reach, reach + k) / math.comb(2 * reach, reach) / k
        result += weight * (shifted(k) - shifted(-k))
    return result


@compiled(fastmath=True)
def _times_interpolated(source: Array, position: Array, out: Array, table: Array) -> None:
    for point in range(len(out)):
        below = np.floor(position[point])
        entry = np.uint32(below)
        low, high = table[entry], table[entry + np.uint32(1)]
        out[point] = source[point] * (low + (position[point] - below) * (high - low))
