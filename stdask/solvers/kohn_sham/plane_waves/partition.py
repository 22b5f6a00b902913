"""Which axes are cut, and into what cores and boxes. This follows from the input alone."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from stdask.arrays import Shape
from stdask.errors import InputError
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.plane_waves.cost import TaskSize
from stdask.solvers.kohn_sham.plane_waves.fragments import Cut
from stdask.solvers.kohn_sham.plane_waves.seams import matching_lengths

# The least automatic halo in bohr: in general, and for molecular matter of light elements.
_HALO, _LIGHT_HALO = 7.0, 5.0
_LIGHT_ELEMENTS = ("H", "He", "B", "C", "N", "O", "F", "Ne")
# For a model, in units of the inverse Fermi wave number.
_HALO_PHASE = {1: 160.0, 2: 30.0, 3: 10.0}
# Over the least halo: the widest that is searched for a matching seam, and that of any other seam.
_WIDEST, _UNMATCHED, _UNMATCHED_IN_VACUUM = 1.7, 1.25, 1.45
# Over the least halo: the shortest box, which keeps a core's images away, and the best core.
_SHORTEST_BOX, _CORE = 3.8, 2.2
# And the longest box that a matching seam is worth.
_LONGEST_BOX = 5.6
# Over the least halo: half the width of a face, and the halo beyond an open boundary.
_SOFTNESS, _OUTER_HALO = 0.3, 0.6
# A cut adds an error, so it must save at least this factor of the time.
_WORTHWHILE = 1.6
# One task should fit into any node or laptop, unless that takes more time and more memory in all.
_LARGEST_TASK_BYTES = 6e9


class _Cost(NamedTuple):
    """Of a pass with one choice of cuts."""

    task_bytes: float
    seconds: float
    memory: float


def least_halo(fermions: Fermions) -> float:
    if not fermions.ions:
        return _HALO_PHASE[fermions.grid.dimension] / fermions.wave_number
    light = all(one.symbol in _LIGHT_ELEMENTS for one in fermions.ions.species)
    return _LIGHT_HALO if light else _HALO


def choose_cuts(
    fermions: Fermions,
    cutoff: float,
    mesh: Shape,
    cores: Sequence[float] | None,
    halo: float | None,
    small_tasks_first: bool = False,
) -> tuple[Cut, ...]:
    """None leaves the cores' edges, or the halo, to be chosen. `mesh` serves the whole axes.

    With `small_tasks_first`, a cut is made for their sake even if it needs more memory in all.
    """
    grid = fermions.grid
    whole = [Cut(1, points) for points in grid.shape]
    if halo == math.inf:
        return tuple(whole)
    cuts = [
        cut_axis(fermions, axis, cores[axis] if cores else None, halo)
        for axis in range(grid.dimension)
    ]
    if cores:
        return tuple(cuts)

    def cost(choice: tuple[Cut, ...]) -> _Cost:
        is_cut = [cut.count > 1 for cut in choice]
        kpoints = math.prod(1 if cut else count for cut, count in zip(is_cut, mesh, strict=True))
        share = math.prod(cut.length for cut in choice) / grid.size
        size = TaskSize.of(fermions, cutoff, share, kpoints == 1 and not any(is_cut))
        distinct = kpoints if any(is_cut) else math.ceil(kpoints / 2)
        tasks = math.prod(cut.count for cut in choice) * distinct
        return _Cost(
            max(size.working_bytes, _LARGEST_TASK_BYTES),
            tasks * size.seconds * _WORTHWHILE ** sum(is_cut),
            size.working_bytes + size.kept_bytes(tasks),
        )

    # A box that is no shorter than its axis would only stand in for k-points, and worse.
    options = (
        [one, cut] if cut.length < one.length else [one]
        for one, cut in zip(whole, cuts, strict=True)
    )
    costs = {choice: cost(choice) for choice in product(*options)}

    def is_beaten(own: _Cost) -> bool:
        return any(one.seconds < own.seconds and one.memory < own.memory for one in costs.values())

    sensible = (choice for choice, own in costs.items() if small_tasks_first or not is_beaten(own))
    return min(sensible, key=lambda choice: costs[choice][:2])


def cut_axis(fermions: Fermions, axis: int, core: float | None, halo: float | None) -> Cut:
    grid = fermions.grid
    points, step, least = grid.shape[axis], grid.plane_spacing[axis], halo or least_halo(fermions)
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
        width = _UNMATCHED if grid.periodic else _UNMATCHED_IN_VACUUM
        choices = choices or [(count, max(shortest, length(count, width))) for count in counts]
    # Transforms cost the square of a box's length, and of equal costs the longer box errs less.
    count, box = min(choices, key=lambda choice: choice[0] * choice[1] ** 1.9)
    return Cut(count, box, math.ceil(_SOFTNESS * depth), math.ceil(_OUTER_HALO * depth))
