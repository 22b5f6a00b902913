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
from stdask.terms.parts import Density, Potential
from stdask.terms.spin import sum_and_difference


@dataclass(frozen=True, eq=False)
class Rounded(Term):
    """`term` sees max(n, 0), but (n + width)²/(4 width) where |n| < width; with spin, n is 2n_σ."""

    term: Term
    width: Field
    name: str = "xc"

    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        spins = sum_and_difference(density.named())
        slopes = [spin.map(_slope, self.width) for spin in spins]
        seen = tuple(
            n.map(_seen, slope, self.width) for n, slope in zip(spins, slopes, strict=True)
        )
        energy, potential = self.term(Density.of(*sum_and_difference(seen, 0.5)))
        by_spin = zip(potential.by_spin(), slopes, strict=True)
        return energy, Potential.of_spins(tuple(v.map(np.multiply, slope) for v, slope in by_spin))


def _slope(density: Array, width: Array) -> Array:
    return np.clip(0.5 + density / (2 * width + 1e-30), 0, 1)


def _seen(density: Array, slope: Array, width: Array) -> Array:
    return np.where(slope < 1, slope**2 * width, density)
