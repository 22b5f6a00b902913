"""The kinetic functionals behind the `Method` interface."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from stdask.input.settings import MethodSettings
from stdask.orbitals.band_limit import BandFilter, band_limited
from stdask.parallel.layout import Layout
from stdask.solvers.interface import Fermions, MinimisedMethod, Mixing, PassCost
from stdask.solvers.kinetic.weizsaecker import WeizsaeckerAndPauli
from stdask.system.filling import GivenParticles
from stdask.system.grid import Grid

# Typical ones, to the default tolerance.
_BULK_ITERATIONS, _SURFACE_ITERATIONS = 8, 12
# Of the cell. A vacancy or a small void is less.
_MOST_VACUUM = 0.1

_band_limited = lru_cache(maxsize=16)(band_limited)


@dataclass(frozen=True)
class KineticMethod(MinimisedMethod):
    """A functional, and the spacing for which the ions' potentials are filtered."""

    kind: type[WeizsaeckerAndPauli]
    spacing: float
    """That of the first grid. It stays under strain, for a smooth energy."""
    column = ("tries", "evaluations")
    forces_are_slopes = True

    @property
    def mixing(self) -> Mixing:
        """More steps would hardly save an iteration, and each holds two fields."""
        return Mixing(depth=2)

    def functional(
        self, fermions: Fermions, layout: Layout, dtype: np.dtype
    ) -> WeizsaeckerAndPauli:
        assert isinstance(fermions.filling, GivenParticles)
        return self.kind(fermions.grid, layout, fermions.filling.particles, dtype)

    def sampled(self, fermions: Fermions) -> Fermions:
        """Waves that the grid would alias give forces an egg-box."""
        if not (ions := fermions.ions):
            return fermions
        species = tuple(_band_limited(one, BandFilter(self.spacing)) for one in ions.species)
        return replace(fermions, ions=replace(ions, species=species))

    def depths(self, grid: Grid) -> list[int]:
        return [0] * grid.dimension

    def cost(self, fermions: Fermions, layout: Layout, cores: int, threads: int) -> PassCost:
        return PassCost(
            tasks=len(layout),
            team=1,
            window_points=0,
            halo_overhead=0.0,
            iterations=_BULK_ITERATIONS if all(fermions.grid.pbc) else _SURFACE_ITERATIONS,
            task_seconds=self.kind.seconds_per_point * math.prod(layout.largest_chunk),
            kept_bytes=self.kind.bytes_per_point * fermions.grid.size,
        )

    def resolved(self) -> dict[str, Any]:
        return {"halo": 0.0}

    def physics(self, settings: MethodSettings) -> dict[str, object]:
        return {}

    def doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        if not self.kind.is_for_bulk or (share := diagnostics["vacuum_share"]) <= _MOST_VACUUM:
            return []
        return [
            f"{share:.0%} of the cell is vacuum, for which this functional was not made: its "
            'kernel is that of the mean density, so its energy depends on the box; take "lkt"'
        ]
