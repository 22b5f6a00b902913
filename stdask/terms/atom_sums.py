"""Fields that are sums of spherical functions around the ions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field, Own
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.pseudopotentials.atom_model import guess_density, guess_radius
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, Sites, forces_and_virial, overlaps, superpose
from stdask.terms.nearby import nearby_sites

# The tables of so many sums are remembered, which covers all those of one step of moving atoms.
_REMEMBERED_TABLES = 10


@dataclass(frozen=True, eq=False)
class AtomSum:
    """f(r) = Σ_a f_a(|r − R_a|), with one function and its range for each species."""

    ions: Ions
    grid: Grid
    layout: Layout
    functions: Sequence[Callable[[Array], Array] | None]
    """The f_a of each species, as functions of the distance. None leaves a species out."""
    radii: Sequence[float]

    def field(self, weights: Array | None = None, straightened: bool = False) -> Field:
        """The sum on the grid. `weights`, if given, has a factor for each atom's function."""
        sites, profiles = self.sites(), self.profiles()
        if straightened:
            profiles = Lazy(attrgetter("straightened"), profiles)
        return Field.generate(self.layout, _superpose, sites, self.grid, profiles, weights)

    def derivatives(self, potential: Field, factor: float = 1.0) -> tuple[list[Lazy], Lazy]:
        """The forces and the stress of factor · ∫ potential f, with the potential held fixed."""
        sites, profiles = self.sites(), self.profiles()
        both = potential.map(_derivatives, Own.REGION, sites, self.grid, profiles, factor)
        return both[0].blocks, both[1].total()

    def overlaps(self, field: Field) -> list[Lazy]:
        """∫ field f_a for each atom, as pieces to be added: each is (atoms' indices, values)."""
        return field.map(overlaps, Own.REGION, self.sites(), self.grid, self.profiles()).blocks

    def profiles(self) -> Lazy:
        calls = tuple(_Call.of(function or np.zeros_like) for function in self.functions)
        return Lazy(_tabulated, calls, tuple(self.radii))

    def sites(self, margin: float = 0.0) -> Field:
        """For each chunk, the `Sites` whose functions reach to within `margin` bohr of it."""
        sites = nearby_sites(self.ions, self.grid, self.layout, max(self.radii) + margin)
        present = np.array([function is not None for function in self.functions])
        return sites if present.all() else sites.map(_of_kinds, present)


def free_atoms(ions: Ions, grid: Grid, layout: Layout) -> AtomSum:
    """The sum of the densities of free, neutral atoms."""
    functions = [partial(guess_density, species) for species in ions.species]
    return AtomSum(ions, grid, layout, functions, list(map(guess_radius, ions.species)))


@dataclass(frozen=True)
class _Call:
    """A function with its first arguments. Unlike a `partial`, it equals another with the same."""

    function: Callable[..., Array]
    arguments: tuple[Any, ...] = ()

    @classmethod
    def of(cls, function: Callable[[Array], Array]) -> "_Call":
        if isinstance(function, partial) and not function.keywords:
            return cls(function.func, function.args)
        return cls(function)

    def __call__(self, distance: Array) -> Array:
        return self.function(*self.arguments, distance)


@lru_cache(maxsize=_REMEMBERED_TABLES)
def _tabulated(calls: tuple[_Call, ...], radii: tuple[float, ...]) -> Profiles:
    return Profiles.tabulate(calls, radii)


def _of_kinds(sites: Sites, present: Array) -> Sites:
    return sites[present[sites.kinds]]


def _superpose(
    region: Region, sites: Sites, grid: Grid, profiles: Profiles, weights: Array | None
) -> Array:
    return superpose(
        region, sites, grid, profiles, None if weights is None else weights[sites.atoms]
    )


def _derivatives(
    block: Array, region: Region, sites: Sites, grid: Grid, profiles: Profiles, factor: float
) -> tuple[tuple[Array, Array], Array]:
    forces, virial = forces_and_virial(block, region, sites, grid, profiles)
    return (sites.atoms, factor * forces), factor / grid.volume * virial
