"""The ions' potential and energy at O(N log N) cost, by Ewald's method on the grid.

Each ion is a Gaussian charge, whose potential comes from the Poisson solver, plus a short-ranged
remainder that is summed chunk by chunk in real space.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.pseudopotentials.atom_model import gaussian, guess_density, guess_radius
from stdask.pseudopotentials.species import Species
from stdask.system.grid import Grid
from stdask.system.pairs import Coulomb
from stdask.system.superposition import Profiles, Sites, sites_by_chunk, superpose
from stdask.system.tables import cubic_lookup
from stdask.terms.hartree import Hartree

# In widths: where a Gaussian charge, and the overlap of two, have fallen to 1e-8.
_CHARGE_REACH = 6.2
_OVERLAP_REACH = 8.2


@dataclass(frozen=True, eq=False)
class Ions:
    positions: Array
    kinds: Array
    species: tuple[Species, ...]

    @property
    def valences(self) -> Array:
        return np.array([species.valence for species in self.species])[self.kinds]

    def sites(self, grid: Grid) -> Sites:
        return Sites((self.positions - grid.origin) @ np.linalg.inv(grid.steps), self.kinds)


def external_potential(ions: Ions, poisson: Hartree) -> tuple[Field, Lazy]:
    """The potential of the ions, and their energy as point charges."""
    grid, layout = poisson.spectrum.grid, poisson.spectrum.field_layout
    width, valences = grid.resolved_width, ions.valences
    smooth_energy, smooth = _gaussian_charges(ions, poisson)
    remainders = [partial(_remainder, species, width) for species in ions.species]
    radii = [max(species.radii[-1], _CHARGE_REACH * width) for species in ions.species]
    remainder = _superposition(ions, grid, layout, remainders, radii)

    constant = -float(valences @ valences) / (2 * math.sqrt(math.pi) * width)
    # A periodic solve drops the mean potential of Gaussian charges, not that of point charges.
    mean = 2 * math.pi * width**2 * valences.sum() / grid.volume if grid.periodic else 0.0
    constant -= mean * valences.sum()
    energy = total([smooth_energy, _overlap_energy(ions, grid, layout), Lazy.holding(constant)])
    return remainder.map(_combine, smooth, mean), energy


def atomic_density(ions: Ions, grid: Grid, layout: Layout) -> Field:
    """A first guess: neutral atoms that do not feel each other."""
    functions = [partial(guess_density, species) for species in ions.species]
    return _superposition(ions, grid, layout, functions, list(map(guess_radius, ions.species)))


def _gaussian_charges(ions: Ions, poisson: Hartree) -> tuple[Lazy, Field]:
    grid, layout = poisson.spectrum.grid, poisson.spectrum.field_layout
    width = grid.resolved_width
    margin = 0 if grid.periodic else _missing_margin(ions, grid, _CHARGE_REACH * width)
    if margin:
        shape = tuple(length + 2 * margin for length in grid.shape)
        origin = grid.origin - margin * grid.steps.sum(axis=0)
        grid = Grid(grid.steps * np.array(shape)[:, None], shape, False, origin)
        poisson = Hartree.on(grid, Layout.regular(shape, layout.largest_chunk), poisson.pair)
    functions = [partial(_gaussian_charge, species.valence, width) for species in ions.species]
    radii = [_CHARGE_REACH * width] * len(functions)
    charge = _superposition(ions, grid, poisson.spectrum.field_layout, functions, radii)
    energy, potential = poisson(charge)
    inner = (tuple(slice(p.start + margin, p.stop + margin) for p in r) for r in layout.regions)
    return energy, Field(layout, [potential.window(region).joined() for region in inner])


def _missing_margin(ions: Ions, grid: Grid, reach: float) -> int:
    """How many points an open box lacks on each side to hold the Gaussian charges."""
    coordinates = ions.sites(grid).coordinates
    room = np.minimum(coordinates.min(axis=0) + 1, grid.shape - coordinates.max(axis=0))
    return max(0, math.ceil((reach / grid.plane_spacing - room).max()))


def _superposition(
    ions: Ions,
    grid: Grid,
    layout: Layout,
    functions: Sequence[Callable[[Array], Array]],
    radii: Sequence[float],
) -> Field:
    profiles = Lazy(Profiles.tabulate, tuple(functions), tuple(radii))
    nearby = sites_by_chunk(ions.sites(grid), grid, layout.edges, max(radii))
    chunks = zip(layout.regions, nearby, strict=True)
    return Field(layout, [Lazy(superpose, *chunk, grid, profiles) for chunk in chunks])


def _gaussian_charge(valence: float, width: float, distance: Array) -> Array:
    return valence * gaussian(distance, width)


def _remainder(species: Species, width: float, distance: Array) -> Array:
    inside = cubic_lookup(species.potential, distance / species.radii[1])
    outside = -species.valence / np.maximum(distance, species.radii[-1])
    potential = np.where(distance <= species.radii[-1], inside, outside)
    return potential + species.valence * Coulomb().long_range(distance, width)


def _combine(remainder: Array, smooth: Array, mean: float) -> Array:
    return remainder - smooth + mean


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
