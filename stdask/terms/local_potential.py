"""The local part of the pseudopotentials: E = ∫ n(r) Σ_a v_a(|r − R_a|).

Each v is the potential of a Gaussian charge, plus a short-ranged remainder that is summed chunk by
chunk in real space.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from stdask.arrays import Array
from stdask.pseudopotentials.species import Species
from stdask.system.pairs import Coulomb
from stdask.system.tables import cubic_lookup
from stdask.terms.atom_sums import superposition
from stdask.terms.external import External
from stdask.terms.gaussian_ions import CHARGE_REACH, GaussianIons


@dataclass(frozen=True, eq=False)
class LocalPotential(External):
    """The electrons' attraction to the ions."""

    @classmethod
    def of(cls, smooth: GaussianIons) -> "LocalPotential":
        ions, grid, width = smooth.ions, smooth.grid, smooth.grid.resolved_width
        remainders = [partial(short_range_part, species, width) for species in ions.species]
        radii = [max(species.radii[-1], CHARGE_REACH * width) for species in ions.species]
        remainder = superposition(ions, grid, smooth.potential.layout, remainders, radii)
        potential = remainder.map(_combine, smooth.potential, smooth.mean_potential)
        return cls(potential, grid.point_volume)


def short_range_part(species: Species, width: float, distance: Array) -> Array:
    """v(r) + Z erf(r/√2w)/r."""
    inside = cubic_lookup(species.potential, distance / species.radii[1])
    outside = -species.valence / np.maximum(distance, species.radii[-1])
    potential = np.where(distance <= species.radii[-1], inside, outside)
    return potential + species.valence * Coulomb().long_range(distance, width)


def _combine(remainder: Array, smooth: Array, mean: float) -> Array:
    return remainder - smooth + mean
