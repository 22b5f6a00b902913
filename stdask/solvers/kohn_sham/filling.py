"""How many particles there are, how many bands they need, and how sharp their edge may be."""

import math

from stdask.orbitals.occupations import Smearing
from stdask.solvers.interface import Fermions
from stdask.system.balls import gas_density
from stdask.system.filling import GivenParticles

SPIN_EXCESS = 1.2
"""The first guess at the majority spin's electrons, as a multiple of half of all."""
# The empty bands are this share of the filled ones, and so many more.
_SPARE_SHARE, _SPARE_BANDS = 0.12, 4
# The least smearing, in units of the Fermi wave number². It fills a degenerate level evenly.
_LEAST_SMEARING = 1e-4
# The preconditioner sees a Fermi edge at least this wide, in the same units.
_LDOS_WIDTH = 0.03


def band_count(electrons: float) -> int:
    """How many bands to solve for: the filled ones, and spares for smearing and convergence."""
    return math.ceil((1 + _SPARE_SHARE) * electrons / 2) + _SPARE_BANDS


def particle_count(fermions: Fermions) -> float:
    """The number of particles, or an upper estimate of it if μ is given."""
    if isinstance(fermions.filling, GivenParticles):
        return fermions.filling.particles
    grid = fermions.grid
    return (
        gas_density(grid.dimension, fermions.wave_number)
        * grid.volume
        / (1 if all(grid.pbc) else 10)
    )


def least_smearing(fermions: Fermions) -> float:
    return _LEAST_SMEARING * fermions.wave_number**2


def wide_edge(smearing: Smearing, fermions: Fermions) -> Smearing:
    """The widened smearing with which the preconditioner's local density of states is made."""
    return Smearing(max(smearing.width, _LDOS_WIDTH * fermions.wave_number**2))
