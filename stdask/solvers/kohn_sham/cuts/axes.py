"""How many fragments each axis is cut into, and the length of their periodic boxes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from stdask.errors import InputError
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.cuts.geometry import Cut, narrowest_halo
from stdask.solvers.kohn_sham.cuts.seams import matching_lengths
from stdask.solvers.kohn_sham.cuts.surfaces import Surfaces

# The next four sets are multiples of the least halo. workflows/validation/halo.py shows how much a
# matching seam gains. The widest halo that is searched for one, and the halos without one:
_WIDEST, _UNMATCHED, _UNMATCHED_IN_VACUUM = 1.7, 1.25, 1.45
# The shortest box, which keeps a core's images away, and the longest that a matching seam is worth:
_SHORTEST_BOX, _LONGEST_BOX = 3.8, 5.6
# The edge of a core around which the cheapest is sought:
_CORE = 2.2
# Half the width of a soft face, and the halo beyond an open boundary:
_SOFTNESS, _OUTER_HALO = 0.3, 0.6
# `check` lengthens a box by at least the first factor, and up to the second for a matching seam.
_WIDER, _WIDER_FOR_A_SEAM = 1.2, 1.4
# In bohr: cuts are kept at least until an atom has moved the first length, which is beyond any
# vibration. A seam still matches while it would at a shift within the second length of its own.
_DIFFUSION, _SEAM_PLAY = 2.0, 1.0


def cut_choices(
    fermions: Fermions,
    edges: Sequence[float] | None,
    halo: float | None,
    usual_halo: float,
    power: float,
) -> Iterator[tuple[Cut, ...]]:
    """The candidate cuts: the one for cores with these `edges`, or else every choice of axes."""
    options = []
    for axis, points in enumerate(fermions.grid.shape):
        edge, uncut = edges[axis] if edges else None, Cut(1, points)
        cut = cut_axis(fermions, axis, edge, halo, usual_halo, power)
        # A box that is no shorter than its axis would only stand in for k-points, and worse.
        options.append([cut] if edges else [uncut, cut] if cut.length < points else [uncut])
    return product(*options)


def cut_axis(
    fermions: Fermions,
    axis: int,
    core: float | None,
    halo: float | None,
    usual_halo: float,
    power: float,
) -> Cut:
    """The cheapest cut if a box costs its length^`power`. A `core` or `halo` of None is chosen."""
    grid = fermions.grid
    points, step, least = grid.shape[axis], grid.plane_spacing[axis], halo or usual_halo
    if core:
        counts = [max(1, round(points * grid.spacing[axis] / core))]
    else:
        best = points * step / (_CORE * least)
        counts = list(range(max(2, math.floor(best / 1.3)), max(2, math.ceil(1.5 * best)) + 1))
    if counts == [1]:
        return Cut(1, points)
    depth = math.ceil(least / step - 1e-6)
    if (core and counts[0] > points / 2) or depth < 2:
        raise InputError(f"method.{'halo' if depth < 2 else 'fragment'}: is under two grid steps")
    counts = [count for count in counts if count <= points / 2] or [2]

    def length(count: int, width: float) -> int:
        return -(-points // count) + 2 * math.ceil(width * least / step - 1e-6)

    if halo:
        choices = [(count, length(count, 1)) for count in counts]
    else:
        shortest = 0 if core else math.ceil(_SHORTEST_BOX * least / step)
        longest = math.inf if core else _LONGEST_BOX * least / step
        seams = matching_lengths(fermions, axis, length(counts[-1], 1), length(counts[0], _WIDEST))
        choices = [
            (count, seam)
            for count, seam in product(counts, seams)
            if max(shortest, length(count, 1)) <= seam <= min(longest, length(count, _WIDEST))
        ]
        width = _UNMATCHED if grid.pbc[axis] else _UNMATCHED_IN_VACUUM
        choices = choices or [(count, max(shortest, length(count, width))) for count in counts]
    count, box = min(choices, key=lambda choice: choice[0] * choice[1] ** power)
    return Cut(count, box, math.ceil(_SOFTNESS * depth), math.ceil(_OUTER_HALO * depth))


def are_outgrown(cuts: Sequence[Cut], first: Fermions, now: Fermions) -> bool:
    """Whether cuts made for the `first` atoms lack a wider halo that the atoms `now` may need.

    That is so once the faces of a box no longer match, as in a melt, or a box has met new vacuum.
    """
    if not (first.ions and now.ions and any(cut.count > 1 for cut in cuts)):
        return False
    grid = now.grid
    moves = now.ions.sites(grid).coordinates - first.ions.sites(first.grid).coordinates
    moves -= np.rint(moves / grid.shape) * grid.shape * grid.pbc
    if np.linalg.norm(moves @ grid.steps, axis=1).max() < _DIFFUSION:
        return False
    for axis, cut in enumerate(cuts):
        if cut.count > 1 and matching_lengths(first, axis, cut.length, cut.length):
            play = math.ceil(_SEAM_PLAY / grid.spacing[axis])
            if not matching_lengths(now, axis, cut.length - play, cut.length + play):
                return True
    halo = narrowest_halo(cuts, grid)
    return bool(Surfaces(now, halo).exposed(cuts) - Surfaces(first, halo).exposed(cuts))


def widened_cuts(fermions: Fermions, cuts: Sequence[Cut], usual_halo: float) -> tuple[Cut, ...]:
    """These cuts with the same cores, in boxes clearly longer than theirs and the usual ones."""

    def wider(axis: int, cut: Cut) -> Cut:
        if cut.count == 1:
            return cut
        grid = fermions.grid
        usual = grid.shape[axis] / cut.count + 2 * usual_halo / grid.plane_spacing[axis]
        least = math.ceil(_WIDER * max(cut.length, usual))
        longest = math.ceil(_WIDER_FOR_A_SEAM / _WIDER * least)
        seams = matching_lengths(fermions, axis, least, longest)
        return replace(cut, length=min(seams, default=least), long_boxes=())

    surfaces = Surfaces(fermions, _WIDER * usual_halo)
    return surfaces.cleared([wider(*pair) for pair in enumerate(cuts)])
