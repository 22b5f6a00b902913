"""Fields that are sums of spherical functions around the ions."""

from collections.abc import Callable, Sequence
from functools import partial

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.pseudopotentials.atom_model import guess_density, guess_radius
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, sites_by_chunk, superpose


def superposition(
    ions: Ions,
    grid: Grid,
    layout: Layout,
    functions: Sequence[Callable[[Array], Array]],
    radii: Sequence[float],
) -> Field:
    """Σ_a f_a(|r − R_a|), with one function and its range for each species."""
    profiles = Lazy(Profiles.tabulate, tuple(functions), tuple(radii))
    nearby = sites_by_chunk(ions.sites(grid), grid, layout.edges, max(radii))
    chunks = zip(layout.regions, nearby, strict=True)
    return Field(layout, [Lazy(superpose, *chunk, grid, profiles) for chunk in chunks])


def atomic_density(ions: Ions, grid: Grid, layout: Layout) -> Field:
    """A first guess: neutral atoms that do not feel each other."""
    functions = [partial(guess_density, species) for species in ions.species]
    return superposition(ions, grid, layout, functions, list(map(guess_radius, ions.species)))
