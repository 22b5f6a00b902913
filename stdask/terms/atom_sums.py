"""Fields that are sums of spherical functions around the ions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.pseudopotentials.atom_model import guess_density, guess_radius
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.superposition import (
    TABLE_LENGTH,
    Profiles,
    Sites,
    forces_and_virial,
    sites_by_chunk,
    superpose,
)

# Semicore shells are dense enough to feel the chords of a table near the nucleus.
_FINER_TABLES = 16


@dataclass(frozen=True, eq=False)
class AtomSum:
    """f(r) = Σ_a f_a(|r − R_a|), with one function and its range for each species."""

    ions: Ions
    grid: Grid
    layout: Layout
    functions: Sequence[Callable[[Array], Array] | None]
    """None leaves a species out."""
    radii: Sequence[float]

    def field(self, weights: Array | None = None) -> Field:
        """`weights` has a factor for each atom."""
        profiles, blocks = self._profiles(), []
        for region, sites in self._chunks():
            factors = None if weights is None else weights[sites.atoms]
            blocks.append(Lazy(superpose, region, sites, self.grid, profiles, factors))
        return Field(self.layout, blocks)

    def derivatives(self, potential: Field, factor: float = 1.0) -> tuple[list[Lazy], Lazy]:
        """The forces and the stress that the change of f causes in factor · ∫ potential f."""
        profiles, chunks = self._profiles(), zip(self._chunks(), potential.blocks, strict=True)
        blocks = [
            Lazy(_derivatives, block, *chunk, self.grid, profiles, factor)
            for chunk, block in chunks
        ]
        both = Field(self.layout, blocks)
        return both[0].blocks, both[1].total()

    def _profiles(self) -> Lazy:
        functions = tuple(function or np.zeros_like for function in self.functions)
        hard = any(one.projectors for one in self.ions.species)
        length = TABLE_LENGTH * (_FINER_TABLES if hard else 1)
        return Lazy(Profiles.tabulate, functions, tuple(self.radii), length)

    def _chunks(self) -> Iterator[tuple[Region, Sites]]:
        sites = self.ions.sites(self.grid)
        if not all(present := [function is not None for function in self.functions]):
            sites = sites[np.array(present)[sites.kinds]]
        nearby = sites_by_chunk(sites, self.grid, self.layout.edges, max(self.radii))
        return zip(self.layout.regions, nearby, strict=True)


def free_atoms(ions: Ions, grid: Grid, layout: Layout) -> AtomSum:
    """The density of neutral atoms that do not feel each other."""
    functions = [partial(guess_density, species) for species in ions.species]
    return AtomSum(ions, grid, layout, functions, list(map(guess_radius, ions.species)))


def _derivatives(
    block: Array, region: Region, sites: Sites, grid: Grid, profiles: Profiles, factor: float
) -> tuple[tuple[Array, Array], Array]:
    forces, virial = forces_and_virial(block, region, sites, grid, profiles)
    return (sites.atoms, factor * forces), factor / grid.volume * virial
