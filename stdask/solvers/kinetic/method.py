"""The kinetic functionals behind the `Method` interface."""

from dataclasses import dataclass, replace

import numpy as np

from stdask.orbitals.band_limit import BandFilter, band_limited
from stdask.parallel.layout import Layout
from stdask.solvers.interface import Fermions, MinimisedMethod, Mixing
from stdask.solvers.kinetic.weizsaecker import WeizsaeckerAndPauli
from stdask.system.filling import GivenParticles


@dataclass(frozen=True)
class KineticMethod(MinimisedMethod):
    """A functional, and the spacing for which the ions' potentials are filtered."""

    kind: type[WeizsaeckerAndPauli]
    spacing: float
    """The spacing of the first grid. It is kept under strain, so that the energy is smooth."""
    forces_are_slopes = True

    @property
    def mixing(self) -> Mixing:
        """Remember two steps: more would hardly save an iteration, and each holds two fields."""
        return Mixing(depth=2)

    def functional(
        self, fermions: Fermions, layout: Layout, dtype: np.dtype
    ) -> WeizsaeckerAndPauli:
        assert isinstance(fermions.filling, GivenParticles)
        return self.kind(fermions.grid, layout, fermions.filling.particles, dtype)

    def sampled(self, fermions: Fermions) -> Fermions:
        """Filter the ions' potentials, for waves that the grid aliases would ripple the forces."""
        if not (ions := fermions.ions):
            return fermions
        species = tuple(band_limited(kind, BandFilter(self.spacing)) for kind in ions.species)
        return replace(fermions, ions=replace(ions, species=species))
