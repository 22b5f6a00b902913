"""A local term with its corner at zero density rounded off.

The gradient factorizations give densities that change sign inside the ions, where a point responds
strongly to its own potential. The steep rise of n^(1/3) then leaves such a point two stable values,
and the loop never settles. Rounding limits the slope, and leaves densities above `width` alone.
"""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy
from stdask.terms import Term


@dataclass(frozen=True, eq=False)
class Rounded:
    """`term` sees max(n, 0), but (n + width)²/(4 width) where |n| < width."""

    term: Term
    width: Field

    @property
    def name(self) -> str:
        return self.term.name

    def __call__(self, density: Field) -> tuple[Lazy, Field]:
        slope = density.map(_slope, self.width)
        energy, potential = self.term(density.map(_seen, slope, self.width))
        return energy, potential.map(np.multiply, slope)


def _slope(density: Array, width: Array) -> Array:
    return np.clip(0.5 + density / (2 * width + 1e-30), 0, 1)


def _seen(density: Array, slope: Array, width: Array) -> Array:
    return np.where(slope < 1, slope**2 * width, density)
