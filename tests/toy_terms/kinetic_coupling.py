"""A toy term with a field of its own in the density, as a meta-GGA has."""

from dataclasses import dataclass

import numpy as np

from stdask.parallel.field import integral
from stdask.system.grid import Grid
from stdask.terms import Derivatives, Term, dilation_stress
from stdask.terms.parts import TAU, Density, Potential


@dataclass(frozen=True, eq=False)
class KineticCoupling(Term):
    """E = g ∫ n τ, which makes electrons lighter where they are dense."""

    strength: float
    grid: Grid
    name: str = "kinetic_coupling"

    def guess(self, density):
        return Density.of(*(part.map(np.zeros_like) for part in density.named()), name=TAU)

    def __call__(self, density):
        n, tau = density.total, density.parts[TAU]
        by_n, by_tau = tau.map(np.multiply, self.strength), n.map(np.multiply, self.strength)
        energy = integral([by_tau], [tau], self.grid.point_volume)
        return energy, Potential.of(by_n) | Potential.of(by_tau, name=TAU)

    def derivatives(self, density):
        energy, potential = self(density)
        return Derivatives(potential, stress=dilation_stress(energy, potential, density, self.grid))
