"""What a sampled box needs of its ions: weights that follow them, and their potential anew."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import partial

import numpy as np

from stdask.arrays import Array, Region
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.species import Species
from stdask.solvers.kohn_sham.cuts.faces import neutral_profiles
from stdask.solvers.kohn_sham.cuts.geometry import Fragment, Interval
from stdask.solvers.kohn_sham.plane_waves.transform import resampled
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

# In bohr: the atoms' weights are exp(−r²/width²), out to this reach.
_WEIGHT_WIDTH, _WEIGHT_REACH = 2.0, 9.0
_SCREENED_REACH = 6.0


def atom_weights(fragment: Fragment, ions: Ions, grid: Grid) -> Array:
    """On the box: Σ_a p(R_a) g_a / Σ_a g_a, which gives the core whole atoms.

    An error sits on the ions, and a sharp core would hold a varying share of each.
    """
    region = tuple(slice(one.start, one.start + one.length) for one in fragment.intervals)
    sites, kinds = _near(region, ions, grid, _WEIGHT_REACH), len(ions.species)
    profiles = Profiles.tabulate([_gaussian] * kinds, [_WEIGHT_REACH] * kinds)
    shares = np.prod(
        list(map(Interval.core_weight, fragment.intervals, sites.coordinates.T)), axis=0
    )
    own, every = (superpose(region, sites, grid, profiles, weights) for weights in (shares, None))
    return own / np.maximum(every, 1e-30)


def with_ions_anew(
    folded: Array,
    fragment: Fragment,
    grid: Grid,
    ions: Ions,
    species: Sequence[Species],
    refinement: int,
) -> Array:
    """A box's potential on a finer grid. Only its smooth part is interpolated."""
    fine_grid = grid.with_shape(tuple(refinement * points for points in grid.shape))
    fine = Fragment(
        tuple(
            Interval(*(refinement * value for value in astuple(one))) for one in fragment.intervals
        )
    )

    def short_range(part: Fragment, on: Grid, kinds: Sequence[Species]) -> Array:
        profiles, region = (
            _short_range(kinds, grid.resolved_width),
            part.readable(on),
        )
        sites = _near(region, ions, on, profiles.radii.max())
        return part.folded(superpose(region, sites, on, profiles), on)

    smooth = folded - short_range(fragment, grid, ions.species)
    return resampled(smooth, fine.shape) + short_range(fine, fine_grid, species)


def screened_forces(
    density: Array, fragment: Fragment, ions: Ions, grid: Grid
) -> tuple[Array, Array]:
    """The atoms well within the core, and the force of a change in the box's density on each.

    The loop would screen that change, so each ion comes with a cloud that makes it neutral.
    """
    region = tuple(slice(one.start, one.start + one.length) for one in fragment.intervals)
    profiles = neutral_profiles(ions.species, _SCREENED_REACH)
    sites = _near(region, ions, grid, profiles.radii.max())
    shares = np.prod(
        list(map(Interval.core_weight, fragment.intervals, sites.coordinates.T)), axis=0
    )
    sites = sites[shares > 0.5]
    forces, _ = forces_and_virial(density, region, sites, grid, profiles)
    return sites.atoms, forces


def _short_range(species: Sequence[Species], width: float) -> Profiles:
    functions = [partial(short_range_part, one, width) for one in species]
    return Profiles.tabulate(
        functions, [max(one.radii[-1], CHARGE_REACH * width) for one in species]
    )


def _near(region: Region, ions: Ions, grid: Grid, reach: float) -> Sites:
    edges = [[part.start, part.stop] for part in region]
    [sites] = sites_by_chunk(ions.sites(grid), grid, edges, reach)
    return sites


def _gaussian(distance: Array) -> Array:
    return np.exp(-((distance / _WEIGHT_WIDTH) ** 2))
