"""The energy of the ions as point charges, by Ewald's method.

E = E_Gaussians + ½ Σ′ Z_a Z_b erfc(R_ab/2w)/R_ab − Σ Z_a²/(2√π w) − 2πw² (ΣZ)²/Ω
"""

import math
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.superposition import Sites, sites_by_chunk
from stdask.terms.constant import Constant
from stdask.terms.gaussian_ions import GaussianIons

# In widths: where the overlap of two Gaussian charges has fallen to 1e-8.
_OVERLAP_REACH = 8.2


@dataclass(frozen=True, eq=False)
class Ewald(Constant):
    """The ion–ion repulsion, in a uniform background if the cell is periodic."""

    @classmethod
    def of(cls, smooth: GaussianIons) -> "Ewald":
        ions, grid, valences = smooth.ions, smooth.grid, smooth.ions.valences
        constant = -float(valences @ valences) / (2 * math.sqrt(math.pi) * grid.resolved_width)
        constant -= smooth.mean_potential * valences.sum()
        overlap = _overlap_energy(ions, grid, smooth.potential.layout)
        return cls(total([smooth.energy, overlap, Lazy.holding(constant)]))


def _overlap_energy(ions: Ions, grid: Grid, layout: Layout) -> Lazy:
    valences = np.array([species.valence for species in ions.species])
    reach = _OVERLAP_REACH * grid.resolved_width
    nearby = sites_by_chunk(ions.sites(grid), grid, layout.edges, reach)
    chunks = zip(layout.regions, nearby, strict=True)
    return total([Lazy(_chunk_overlap, *chunk, grid, valences) for chunk in chunks])


def _chunk_overlap(region: Region, sites: Sites, grid: Grid, valences: Array) -> float:
    """What the point charges in a chunk add to the energy of the Gaussian ones."""
    from scipy.spatial import KDTree
    from scipy.special import erfc

    # Atoms often sit on a chunk's face. Rounding must not give them to both sides, or neither.
    points = np.floor(sites.coordinates + 0.31830988)
    starts, stops = zip(*((part.start, part.stop) for part in region), strict=True)
    own = np.all((points >= starts) & (points < stops), axis=1)
    positions, charges = sites.coordinates @ grid.steps, valences[sites.kinds]
    width = grid.resolved_width
    pairs = KDTree(positions[own]).sparse_distance_matrix(
        KDTree(positions), _OVERLAP_REACH * width, output_type="ndarray"
    )
    pairs = pairs[pairs["v"] > 0]
    products = charges[own][pairs["i"]] * charges[pairs["j"]]
    return float(products @ (erfc(pairs["v"] / (2 * width)) / pairs["v"])) / 2
