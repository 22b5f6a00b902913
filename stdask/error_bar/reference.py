"""The better method that a result is held against: Kohn–Sham, or the same with a wider halo."""

import math
from dataclasses import replace

from stdask.error_bar.subject import Subject
from stdask.input.settings import SMEARING_OF_ORBITALS
from stdask.orbitals.occupations import Smearing
from stdask.orbitals.pseudo_atom import default_cutoff
from stdask.solvers.kohn_sham.cuts.axes import cut_axis
from stdask.solvers.kohn_sham.cuts.geometry import Cut
from stdask.solvers.kohn_sham.cuts.seams import matching_lengths
from stdask.solvers.kohn_sham.default_mesh import default_mesh
from stdask.solvers.kohn_sham.filling import least_smearing
from stdask.solvers.kohn_sham.plane_waves.method import PlaneWaveMethod, grid_cutoff
from stdask.solvers.kohn_sham.plane_waves.partition import least_halo

# In halos: an axis that is shorter stays whole.
_LONGEST_WHOLE = 5.0
# A box is widened by at least this share of its length, and up to the second for a better seam.
_WIDER, _WIDEST = 1.2, 1.4
# The k-points of this smearing err less than fragments do.
_MESH_SMEARING = 0.02


def own_method(subject: Subject) -> PlaneWaveMethod:
    """That of a Kohn–Sham result."""
    settings, fermions = subject.settings, subject.fermions
    assert settings.cutoff and settings.kpoints
    smearing = Smearing(max(settings.smearing, least_smearing(fermions)), settings.occupation)
    cuts = tuple(Cut(*numbers) for numbers in subject.facts["cuts"])
    offsets = tuple(map(tuple, subject.facts.get("kpoint_offsets", ())))
    return PlaneWaveMethod(
        first=fermions,
        cutoff=settings.cutoff,
        smearing=smearing,
        mesh=settings.kpoints,
        cuts=cuts,
        offsets=offsets,
    )


def widened(method: PlaneWaveMethod) -> PlaneWaveMethod:
    def wider(axis: int, cut: Cut) -> Cut:
        if cut.count == 1:
            return cut
        grid = method.first.grid
        usual = (
            grid.shape[axis] / cut.count + 2 * least_halo(method.first) / grid.plane_spacing[axis]
        )
        least = math.ceil(_WIDER * max(cut.length, usual))
        seams = matching_lengths(method.first, axis, least, math.ceil(_WIDEST / _WIDER * least))
        return replace(cut, length=min(seams, default=least))

    return replace(method, cuts=tuple(wider(*pair) for pair in enumerate(method.cuts)))


def default_method(subject: Subject) -> PlaneWaveMethod:
    """For a result without orbitals. Every long axis is cut, so that the cost is bounded."""
    fermions, settings, grid = subject.fermions, subject.settings, subject.fermions.grid
    width = max(
        settings.smearing, SMEARING_OF_ORBITALS if fermions.ions else least_smearing(fermions)
    )
    cutoff = max(map(default_cutoff, fermions.ions.species)) if fermions.ions else grid_cutoff(grid)
    is_long = grid.plane_spacing * grid.shape > _LONGEST_WHOLE * least_halo(fermions)
    if not grid.periodic:  # A cut beside vacuum errs more, and saves less.
        is_long &= grid.plane_spacing * grid.shape > 1.4 * _LONGEST_WHOLE * least_halo(fermions)
    cuts = tuple(
        cut_axis(fermions, axis, None, None, least_halo(fermions)) if long else Cut(1, points)
        for axis, (long, points) in enumerate(zip(is_long, grid.shape, strict=True))
    )
    counts = default_mesh(fermions, max(width, _MESH_SMEARING))
    mesh = tuple(1 if long else count for long, count in zip(is_long, counts, strict=True))
    smearing = Smearing(width, settings.occupation)
    return PlaneWaveMethod(first=fermions, cutoff=cutoff, smearing=smearing, mesh=mesh, cuts=cuts)
