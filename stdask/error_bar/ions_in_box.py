"""The ions in a box that `check` samples: their weights, potential and forces."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import partial

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.spectral import resampled
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.species import Species
from stdask.solvers.kohn_sham.cuts.faces import neutral_profiles
from stdask.solvers.kohn_sham.cuts.geometry import Fragment, Interval
from stdask.system.grid import Grid
from stdask.system.superposition import (
    Profiles,
    Sites,
    forces_and_virial,
    sites_by_chunk,
    superpose,
)
from stdask.terms.gaussian_ions import CHARGE_REACH
from stdask.terms.local_potential import short_range_part

# Each atom's weight is g = exp(−r²/width²), out to this reach. Both are in bohr.
_WEIGHT_WIDTH, _WEIGHT_REACH = 2.0, 9.0
# The radius, in bohr, of the cloud that makes an ion neutral.
_SCREENED_REACH = 6.0


def atom_weights(fragment: Fragment, ions: Ions, grid: Grid) -> Array:
    """Each point's weight Σ_a p(R_a) g_a / Σ_a g_a, with a Gaussian g_a on each atom a of the box.

    p is the weight of the fragment's core, which thus holds whole atoms. Errors sit on the ions,
    and a sharp core would cut through them.
    """
    region = _box_region(fragment)
    sites, kinds = _near(region, ions, grid, _WEIGHT_REACH), len(ions.species)
    profiles = Profiles.tabulate([_gaussian] * kinds, [_WEIGHT_REACH] * kinds)
    in_core = superpose(region, sites, grid, profiles, _core_weights(fragment, sites))
    return in_core / np.maximum(superpose(region, sites, grid, profiles, None), 1e-30)


def with_ions_anew(
    folded: Array,
    fragment: Fragment,
    grid: Grid,
    ions: Ions,
    species: Sequence[Species],
    refinement: int,
) -> Array:
    """A box's potential on a finer grid: interpolated, with the ions' short range recomputed."""
    fine_grid = grid.with_shape(tuple(refinement * points for points in grid.shape))
    scaled = ([refinement * value for value in astuple(axis)] for axis in fragment.intervals)
    fine = Fragment(tuple(Interval(*values) for values in scaled))

    def short_range(part: Fragment, on: Grid, kinds: Sequence[Species]) -> Array:
        profiles, region = _short_range(kinds, grid.resolved_width), part.readable(on)
        sites = _near(region, ions, on, profiles.radii.max())
        return part.folded(superpose(region, sites, on, profiles), on)

    smooth = folded - short_range(fragment, grid, ions.species)
    return resampled(smooth, fine.shape) + short_range(fine, fine_grid, species)


def screened_forces(
    density: Array, fragment: Fragment, ions: Ions, grid: Grid
) -> tuple[Array, Array]:
    """The indices of the atoms in the core, and the force on each from a change of `density`.

    The loop would screen that change, so each ion comes with a cloud that makes it neutral.
    """
    region = _box_region(fragment)
    profiles = neutral_profiles(ions.species, _SCREENED_REACH)
    sites = _near(region, ions, grid, profiles.radii.max())
    sites = sites[_core_weights(fragment, sites) > 0.5]
    forces, _ = forces_and_virial(density, region, sites, grid, profiles)
    return sites.atoms, forces


def _short_range(species: Sequence[Species], width: float) -> Profiles:
    functions = [partial(short_range_part, kind, width) for kind in species]
    radii = [max(kind.radii[-1], CHARGE_REACH * width) for kind in species]
    return Profiles.tabulate(functions, radii)


def _box_region(fragment: Fragment) -> Region:
    return tuple(slice(axis.start, axis.start + axis.length) for axis in fragment.intervals)


def _core_weights(fragment: Fragment, sites: Sites) -> Array:
    return np.prod(list(map(Interval.core_weight, fragment.intervals, sites.coordinates.T)), axis=0)


def _near(region: Region, ions: Ions, grid: Grid, reach: float) -> Sites:
    edges = [[part.start, part.stop] for part in region]
    [sites] = sites_by_chunk(ions.sites(grid), grid, edges, reach)
    return sites


def _gaussian(distance: Array) -> Array:
    return np.exp(-((distance / _WEIGHT_WIDTH) ** 2))
