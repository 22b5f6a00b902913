"""A local term with its corner at zero density rounded off.

The gradient factorizations give densities that change sign inside the ions, where a point responds
strongly to its own potential. The steep rise of n^(1/3) then leaves such a point two stable values,
and the loop never settles. Rounding limits the slope, and leaves densities above `width` alone.
"""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Components, Field
from stdask.parallel.lazy import Lazy
from stdask.terms import Term


@dataclass(frozen=True, eq=False)
class Rounded(Term):
    """`term` sees max(n, 0), but (n + width)²/(4 width) where |n| < width."""

    term: Term
    width: Field
    name: str = "xc"

    def __call__(self, density: Components) -> tuple[Lazy, Components]:
        slope = density[0].map(_slope, self.width)
        energy, [potential] = self.term((density[0].map(_seen, slope, self.width),))
        return energy, (potential.map(np.multiply, slope),)

    @property
    def constants(self) -> list[Field]:
        return [self.width, *self.term.constants]


def _slope(density: Array, width: Array) -> Array:
    return np.clip(0.5 + density / (2 * width + 1e-30), 0, 1)


def _seen(density: Array, slope: Array, width: Array) -> Array:
    return np.where(slope < 1, slope**2 * width, density)
