"""The better method that a result is held against: Kohn–Sham, or the same with a wider halo."""

from dataclasses import replace

import numpy as np

from stdask.job.stored import StoredResult
from stdask.orbitals.occupations import BROAD_WIDTH, Smearing
from stdask.orbitals.pseudo_atom import default_cutoff
from stdask.solvers.kohn_sham.cuts.axes import cut_axis, widened_cuts
from stdask.solvers.kohn_sham.cuts.geometry import Cut
from stdask.solvers.kohn_sham.default_mesh import default_mesh
from stdask.solvers.kohn_sham.filling import least_smearing
from stdask.solvers.kohn_sham.hot import added_cutoff, hot_reach
from stdask.solvers.kohn_sham.plane_waves.method import PlaneWaveMethod, grid_cutoff
from stdask.solvers.kohn_sham.plane_waves.partition import least_halo
from stdask.solvers.kohn_sham.timing import PLANE_WAVE_POWER

# An axis shorter than so many halos stays whole.
_LONGEST_WHOLE = 5.0
# The k-points are those of at least this smearing, in hartree. They err less than fragments do.
_MESH_SMEARING = 0.02
# Hot electrons feel less of their surroundings, and their many bands make a large box very dear.
# Their halo is this share of `hot_reach`, but at least so many bohr, which an ion's core needs.
_HOT_HALO_SHARE, _LEAST_HOT_HALO = 0.4, 3.0
WIDER_HALO_SHARE = 0.5
"""The error that a wider halo leaves, as a share of the change that it makes. The part `halos` of
workflows/validation/error_bars.py measures it."""


def widened(method: PlaneWaveMethod) -> PlaneWaveMethod:
    fermions = method.first
    return replace(method, cuts=widened_cuts(fermions, method.cuts, least_halo(fermions)))


def default_method(subject: StoredResult) -> PlaneWaveMethod:
    """The Kohn–Sham method to hold an orbital-free result against. It cuts every long axis."""
    fermions, settings, grid = subject.fermions, subject.method_settings, subject.fermions.grid
    width = max(settings.smearing, BROAD_WIDTH if fermions.ions else least_smearing(fermions))
    cutoff = grid_cutoff(grid)
    if fermions.ions:
        cutoff = max(map(default_cutoff, fermions.ions.species)) + added_cutoff(settings)
    halo = least_halo(fermions)
    if fermions.ions and settings.is_hot:
        halo = min(halo, max(_HOT_HALO_SHARE * hot_reach(fermions, width), _LEAST_HOT_HALO))
    # A cut beside vacuum errs more, and saves less.
    longest = np.where(grid.pbc, 1, 1.4) * _LONGEST_WHOLE * halo
    is_long = grid.plane_spacing * grid.shape > longest
    cuts = tuple(
        cut_axis(fermions, axis, None, None, halo, PLANE_WAVE_POWER) if long else Cut(1, points)
        for axis, (long, points) in enumerate(zip(is_long, grid.shape, strict=True))
    )
    counts = default_mesh(fermions, max(width, _MESH_SMEARING), settings.is_hot)
    mesh = tuple(1 if long else count for long, count in zip(is_long, counts, strict=True))
    smearing = Smearing(width, settings.occupation)
    return PlaneWaveMethod(first=fermions, cutoff=cutoff, smearing=smearing, mesh=mesh, cuts=cuts)
