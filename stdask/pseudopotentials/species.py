"""One kind of ion, as the electrons see it."""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.pseudopotentials.radial import to_form_factor
from stdask.system.tables import cubic_lookup


@dataclass(frozen=True, eq=False)
class RadialFunction:
    """`values` at evenly spaced `radii` that start at zero, and zero beyond them."""

    radii: Array
    values: Array

    @property
    def radius(self) -> float:
        return float(self.radii[-1])

    def __call__(self, distance: Array) -> Array:
        inside = cubic_lookup(self.values, np.minimum(distance, self.radius) / self.radii[1])
        return np.where(distance <= self.radius, inside, 0.0)


@dataclass(frozen=True, eq=False)
class Projector:
    """The part Σ_m |β Y_lm⟩ D ⟨β Y_lm| of a Kleinman–Bylander potential."""

    angular_momentum: int
    strength: float
    """The coefficient D, in hartree."""
    beta: RadialFunction
    """β(r) itself, not r β(r)."""


@dataclass(frozen=True, eq=False)
class Species:
    """A norm-conserving pseudopotential, or a smeared nucleus.

    Its local part is `potential` at `radii`, and −valence/r beyond them. The radii start at zero
    and are evenly spaced, finely enough for a cubic spline.
    """

    symbol: str
    valence: float
    radii: Array
    potential: Array
    source: str
    functional: str | None = None
    projectors: tuple[Projector, ...] = ()
    core_density: RadialFunction | None = None
    """The partial core of a nonlinear core correction."""
    atomic_density: RadialFunction | None = None
    """The valence density of the free atom."""
    cutoff: float | None = None
    """The plane-wave cutoff that its makers recommend, in hartree."""
    checksum: str | None = None
    """The checksum of its file. A built-in ion that has been revised names its revision here."""

    @property
    def is_well(self) -> bool:
        """Whether the local part is deepest at the centre, and so has no repulsive core."""
        return int(self.potential.argmin()) == 0

    def local_part(self, radii: Array) -> Array:
        """v(r) at any radii, within the table or beyond it."""
        inside = RadialFunction(self.radii, self.potential)(radii)
        coulomb = -self.valence * (1 / np.maximum(radii, self.radii[1]))
        return np.where(radii <= self.radii[-1], inside, coulomb)

    def form_factor(self, q: Array) -> Array:
        """v(q) + 4πZ/q², the transform of the local part without its Coulomb pole."""
        return to_form_factor(self.radii, self.potential, self.valence, q)
