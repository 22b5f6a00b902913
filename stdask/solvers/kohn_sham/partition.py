"""Which axes are cut, and into what cores and boxes. This follows from the input alone."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from ase.data import atomic_numbers

from stdask.arrays import Array, Shape
from stdask.errors import InputError
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.cost import TaskSize
from stdask.solvers.kohn_sham.fragments import Cut

# The least automatic halo in bohr: in general, and for matter of the first two rows alone.
_HALO, _LIGHT_HALO, _NEON = 7.0, 5.0, 10
# For a model, in units of the inverse Fermi wave number.
_HALO_PHASE = {1: 160.0, 2: 30.0, 3: 10.0}
# Over the least halo: the widest that is searched for a matching seam, and that of any other seam.
_WIDEST, _UNMATCHED, _UNMATCHED_IN_VACUUM = 1.7, 1.25, 1.45
# Over the least halo: the shortest box, which keeps a core's images away, and the best core.
_SHORTEST_BOX, _CORE = 3.8, 2.2
_SOFTNESS, _OUTER_HALO = 0.3, 0.6
# Faces match if their atoms are this close in bohr, root mean square. The farther ones face vacuum.
_MATCH, _VACUUM = 1.0, 4.5
_SAMPLED_ATOMS = 500
# A cut adds an error, so it must save at least this factor of the time.
_WORTHWHILE = 1.6
# One task must fit into any node, or laptop, whichever will run it.
_LARGEST_TASK_BYTES = 6e9


def least_halo(fermions: Fermions) -> float:
    if not fermions.ions:
        return _HALO_PHASE[fermions.grid.dimension] / fermions.wave_number
    light = all(
        atomic_numbers[one.symbol] in (1, 2, *range(5, _NEON + 1)) for one in fermions.ions.species
    )
    return _LIGHT_HALO if light else _HALO


def choose_cuts(
    fermions: Fermions,
    cutoff: float,
    mesh: Shape,
    cores: Sequence[float] | None,
    halo: float | None,
) -> tuple[Cut, ...]:
    """None leaves the cores' edges, or the halo, to be chosen. `mesh` serves the whole axes."""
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

    def cost(choice: tuple[Cut, ...]) -> tuple[float, float]:
        is_cut = [cut.count > 1 for cut in choice]
        kpoints = math.prod(1 if cut else count for cut, count in zip(is_cut, mesh, strict=True))
        share = math.prod(cut.length for cut in choice) / grid.size
        size = TaskSize.of(fermions, cutoff, share, kpoints == 1 and not any(is_cut))
        tasks = math.prod(cut.count for cut in choice) * (
            kpoints if any(is_cut) else math.ceil(kpoints / 2)
        )
        return max(
            size.working_bytes, _LARGEST_TASK_BYTES
        ), tasks * size.seconds * _WORTHWHILE ** sum(is_cut)

    return min(product(*zip(whole, cuts, strict=True)), key=cost)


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
        seams = matching_lengths(fermions, axis, length(counts[-1], 1), length(counts[0], _WIDEST))
        choices = [
            (count, seam)
            for count, seam in product(counts, seams)
            if max(shortest, length(count, 1)) <= seam <= length(count, _WIDEST)
        ] or [
            (
                count,
                max(shortest, length(count, _UNMATCHED if grid.periodic else _UNMATCHED_IN_VACUUM)),
            )
            for count in counts
        ]
    # Transforms cost the square of a box's length, and of equal costs the longer box errs less.
    count, box = min(choices, key=lambda choice: choice[0] * choice[1] ** 1.9)
    return Cut(count, box, math.ceil(_SOFTNESS * depth), math.ceil(_OUTER_HALO * depth))


def matching_lengths(fermions: Fermions, axis: int, shortest: int, longest: int) -> list[int]:
    """The shifts along an axis, in points, that take the atoms nearly onto others of their kind."""
    from scipy.spatial import KDTree

    if not (ions := fermions.ions):
        return []
    grid = fermions.grid
    # A fourth coordinate keeps the species apart. Obliqueness hardly matters this close.
    points = np.column_stack([ions.sites(grid).coordinates * grid.spacing, 100.0 * ions.kinds])
    periods = np.append(grid.spacing * grid.shape, 1e6)
    tree = KDTree(points % periods % periods, boxsize=periods) if grid.periodic else KDTree(points)
    sample = points[np.random.default_rng(0).permutation(len(points))[:_SAMPLED_ATOMS]]

    def mismatch(shift: int) -> float:
        distances: Array = tree.query(sample + shift * grid.spacing[axis] * np.eye(4)[axis])[0]
        near = np.minimum(distances[distances < _VACUUM], 2 * _MATCH)
        # At a surface, up to half of the atoms miss even at a lattice vector.
        best = np.sort(near)[
            : math.ceil((1.0 if grid.periodic and len(near) == len(sample) else 0.4) * len(near))
        ]
        return math.sqrt(np.mean(best**2)) * len(near) / len(best) if len(near) else math.inf

    values = np.array([mismatch(shift) for shift in range(shortest - 1, longest + 2)])
    best = (values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:]) & (values[1:-1] < _MATCH)
    return (shortest + np.flatnonzero(best)).tolist()
