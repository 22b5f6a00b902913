"""The energy of the ions as point charges, by Ewald's method.

E = E_Gaussians + ½ Σ′ Z_a Z_b erfc(R_ab/2w)/R_ab − Σ Z_a²/(2√π w) − 2πw² (ΣZ)²/Ω
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field, integral
from stdask.parallel.lazy import Lazy, total
from stdask.system.grid import Grid
from stdask.system.superposition import Sites
from stdask.terms import Derivatives, isotropic_stress
from stdask.terms.constant import Constant
from stdask.terms.gaussian_ions import GaussianIons
from stdask.terms.nearby import nearby_sites
from stdask.terms.parts import Density

# The distance, in the Gaussians' widths, at which the overlap of two has fallen to 1e-8.
_OVERLAP_REACH = 8.2


@dataclass(frozen=True, eq=False, kw_only=True)
class Ewald(Constant):
    """The ion–ion repulsion, in a uniform background if all axes are periodic."""

    smooth: GaussianIons

    @classmethod
    def of(cls, smooth: GaussianIons, smooth_energy: Lazy) -> "Ewald":
        valences, width = smooth.ions.valences, smooth.grid.resolved_width
        constant = -float(valences @ valences) / (2 * math.sqrt(math.pi) * width)
        constant -= smooth.mean_potential * valences.sum()
        overlap = _by_chunk(_overlap_energy, smooth).total()
        return cls(total([smooth_energy, overlap, Lazy.holding(constant)]), smooth=smooth)

    def derivatives(self, density: Density) -> Derivatives:
        """The forces and the stress. E does not depend on the width w, so strain leaves w fixed."""
        smooth, grid, charge = self.smooth, self.smooth.grid, self.smooth.charge_field
        potential, waves = smooth.poisson.potential_and_waves(charge)
        forces, of_charges = smooth.charge.derivatives(potential)
        overlaps = _by_chunk(_overlap_derivatives, smooth)
        background = Lazy.holding(-smooth.mean_potential * smooth.ions.valences.sum())
        stress = [
            smooth.unpadded(total([of_charges, smooth.poisson.kernel_stress(waves, waves, 0.5)])),
            isotropic_stress(integral([potential], [charge], grid.point_volume / 2), 1, grid),
            isotropic_stress(background, -1, grid),
            overlaps[1].total(),
        ]
        return Derivatives(forces=[*forces, *overlaps[0].blocks], stress=stress)


@dataclass(frozen=True, eq=False)
class _IonPairs:
    """Each ion that a chunk owns, paired with each of its neighbours."""

    atoms: Array
    """The indices of the ions that the chunk owns."""
    first: Array
    """For each pair, the place of its owned ion in `atoms`."""
    vectors: Array
    """For each pair, the vector from the neighbour to the owned ion."""
    distances: Array
    charge_products: Array

    @classmethod
    def of(cls, region: Region, sites: Sites, grid: Grid, valences: Array) -> "_IonPairs":
        from scipy.spatial import KDTree

        points = sites.home_points(grid)
        starts, stops = zip(*((part.start, part.stop) for part in region), strict=True)
        owned = np.all((points >= starts) & (points < stops), axis=1)
        positions, charges = sites.coordinates @ grid.steps, valences[sites.kinds]
        pairs = KDTree(positions[owned]).sparse_distance_matrix(
            KDTree(positions), _OVERLAP_REACH * grid.resolved_width, output_type="ndarray"
        )
        pairs = pairs[pairs["v"] > 0]
        i, j = pairs["i"], pairs["j"]
        vectors = positions[owned][i] - positions[j]
        return cls(sites.atoms[owned], i, vectors, pairs["v"], charges[owned][i] * charges[j])


def _by_chunk(function: Callable[..., Any], smooth: GaussianIons) -> Field:
    ions, grid, layout = smooth.ions, smooth.grid, smooth.layout
    valences = np.array([species.valence for species in ions.species])
    sites = nearby_sites(ions, grid, layout, _OVERLAP_REACH * grid.resolved_width)
    return Field.generate(layout, function, sites, grid, valences)


def _overlap_energy(region: Region, sites: Sites, grid: Grid, valences: Array) -> float:
    """What the point charges in a chunk add to the energy of the Gaussian ones."""
    from scipy.special import erfc

    pairs = _IonPairs.of(region, sites, grid, valences)
    r = pairs.distances
    return float(pairs.charge_products @ (erfc(r / (2 * grid.resolved_width)) / r)) / 2


def _overlap_derivatives(
    region: Region, sites: Sites, grid: Grid, valences: Array
) -> tuple[tuple[Array, Array], Array]:
    """The forces and the stress of `_overlap_energy`."""
    from scipy.special import erfc

    pairs = _IonPairs.of(region, sites, grid, valences)
    r, x = pairs.distances, pairs.distances / (2 * grid.resolved_width)
    repulsion = (erfc(x) + 2 / math.sqrt(math.pi) * x * np.exp(-(x**2))) / r**3
    by_pair = (pairs.charge_products * repulsion)[:, None] * pairs.vectors
    forces = np.zeros((len(pairs.atoms), 3))
    np.add.at(forces, pairs.first, by_pair)
    return (pairs.atoms, forces), -by_pair.T @ pairs.vectors / (2 * grid.volume)
