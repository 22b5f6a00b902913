"""The local part of the pseudopotentials: E = ∫ n(r) Σ_a v_a(|r − R_a|).

Each v is the potential of a Gaussian charge, plus a short-ranged remainder that is summed chunk by
chunk in real space.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy, total
from stdask.pseudopotentials.species import Species
from stdask.system.pairs import Coulomb
from stdask.system.tables import cubic_lookup
from stdask.terms import Derivatives
from stdask.terms.atom_sums import AtomSum
from stdask.terms.external import External
from stdask.terms.gaussian_ions import CHARGE_REACH, GaussianIons
from stdask.terms.parts import Density, Potential


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalPotential(External):
    """The electrons' attraction to the ions."""

    smooth: GaussianIons
    remainder: AtomSum

    @classmethod
    def of(
        cls, smooth: GaussianIons, smooth_potential: Field, for_forces: bool = False
    ) -> "LocalPotential":
        ions, grid, width = smooth.ions, smooth.grid, smooth.grid.resolved_width
        functions = [partial(short_range_part, species, width) for species in ions.species]
        radii = [max(species.radii[-1], CHARGE_REACH * width) for species in ions.species]
        remainder = AtomSum(ions, grid, smooth.layout, functions, radii)
        # Stored results of local potentials have straight pieces, which err by up to 1e-5 eV/atom.
        is_exact = for_forces or any(species.projectors for species in ions.species)
        near = remainder.field(straightened=not is_exact)
        potential = near.map(_combine, smooth_potential, smooth.mean_potential)
        return cls(potential, grid.point_volume, smooth=smooth, remainder=remainder)

    def derivatives(self, density: Density) -> Derivatives:
        """The forces and the stress. E does not depend on the Gaussians' width, so it is fixed."""
        smooth, poisson, charge = self.smooth, self.smooth.poisson, self.smooth.charge
        potential, waves = poisson.potential_and_waves(smooth.padded(density.total))
        far_forces, far_stress = charge.derivatives(potential, -1.0)
        near_forces, near_stress = self.remainder.derivatives(density.total)
        _, ion_waves = poisson.potential_and_waves(smooth.charge_field)
        kernel = poisson.kernel_stress(waves, ion_waves, -1.0)
        # The mean potential falls as 1/Ω, and each electron has that energy.
        summed = density.total.map(np.sum, None, float).total()
        of_mean = Lazy(np.multiply, summed, -smooth.mean_potential / smooth.grid.size * np.eye(3))
        stress = [smooth.unpadded(total([far_stress, kernel])), near_stress, of_mean]
        return Derivatives(Potential.of(self.potential), far_forces + near_forces, stress)


def short_range_part(species: Species, width: float, distance: Array) -> Array:
    """v(r) + Z erf(r/√2w)/r: the local potential without that of a Gaussian charge."""
    inside = cubic_lookup(species.potential, distance / species.radii[1])
    outside = -species.valence / np.maximum(distance, species.radii[-1])
    potential = np.where(distance <= species.radii[-1], inside, outside)
    return potential + species.valence * Coulomb().long_range(distance, width)


def _combine(remainder: Array, smooth: Array, mean: float) -> Array:
    return remainder - smooth + mean
