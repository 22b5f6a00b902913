"""The time and memory of an iteration in atomic orbitals, from counts of functions and points."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array
from stdask.bases.basis import Basis, function_count
from stdask.orbitals.kpoints import KPoint, is_real
from stdask.solvers.cost import PassCost
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import shell_halos
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.method import FragmentMethod
from stdask.solvers.kohn_sham.atomic_orbitals.method import AtomicOrbitalMethod
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import KEPT_BYTES, fixed_bytes
from stdask.solvers.kohn_sham.filling import band_count, particle_count
from stdask.solvers.kohn_sham.timing import TIMING

# The passes that are typical at the default tolerance. A molecule of over so many atoms has charged
# groups as a rule, and needs more.
_PASSES, _PASSES_OF_LARGE_MOLECULES, _LARGE_MOLECULE = 10, 15, 200
# How many dense matrices an eigenproblem holds, and how many sparse ones a cell and clusters hold.
_DENSE_COPIES, _SPARSE_COPIES, _SPARSE_COPIES_OF_CLUSTERS = 5, 9, 5
# Bytes for each element of a fragment's real matrix: what cannot spill of one pass, what two passes
# keep, and what a running task holds.
_UNSPILLED = 5
_CLUSTER_KEPT, _CLUSTER_WORKING = 10, 50
_BOX_KEPT, _BOX_WORKING = 8, 45
# Bytes for each point of a box, in its potentials and its mending.
_BOX_POINT = 20
# How much farther an atom reaches on average to meet a block's points, in steps of the grid.
_BLOCK_REACH = 4.55
# The volume of an atom in a molecule or a particle, over the cube of its basis's radius.
_ATOM_VOLUME = 0.36
# A cuboid with this share of the halo along each axis holds as much as one with rounded edges.
_ROUNDING = 0.83
_SMALLER_FRAGMENTS = "a smaller method.fragment, method.halo or method.basis"


def atomic_orbital_cost(
    method: AtomicOrbitalMethod, fermions: Fermions, cores: int = 1, threads: int = 1
) -> PassCost:
    if isinstance(method, FragmentMethod):
        return (_box_cost if method.cuts else _cluster_cost)(method, fermions, cores)
    kpoints = list(method.distinct_kpoints)
    return whole_cell_cost(method.with_own_species(fermions), method.bases, kpoints, cores, threads)


def whole_cell_cost(
    fermions: Fermions, bases: Sequence[Basis], kpoints: Sequence[KPoint], cores: int, threads: int
) -> PassCost:
    assert fermions.ions
    spins, functions = 1 + fermions.spin, function_count(bases, fermions.ions.kinds)
    on_grid, elements = _grid_work(fermions, bases)
    words = [1 if is_real(k) else 2 for k in kpoints]
    sparse, cube = TIMING["cell_element"] * elements, TIMING["cell_cube"] * functions**3
    dense = sum(sparse + cube * (1 if n == 1 else TIMING["cell_complex"]) for n in words)
    tasks = spins * min(len(kpoints), cores)
    team = threads if tasks == 1 else 1
    # The chunks have all cores, and the eigenproblems only those of their tasks.
    seconds = spins * (dense + on_grid * min(tasks * team, cores) / cores) / tasks
    fixed = fixed_bytes(functions, kpoints)
    is_kept = len(kpoints) <= cores or fixed < KEPT_BYTES * cores
    vectors = 2 * spins * 8 * sum(words) * functions * band_count(particle_count(fermions))
    return PassCost(
        tasks=tasks,
        team=team,
        iterations=_passes(fermions),
        task_seconds=seconds,
        task_bytes=_DENSE_COPIES * 8 * max(words) * functions**2,
        kept_bytes=is_kept * fixed + vectors + _SPARSE_COPIES * spins * 8 * elements,
        smaller="a smaller method.basis, or plane waves in fragments",
    )


def _cluster_cost(method: FragmentMethod, fermions: Fermions, cores: int) -> PassCost:
    spins, sizes = 1 + fermions.spin, _cluster_sizes(method)
    on_grid, elements = _grid_work(fermions, method.bases)
    dense = np.sum(TIMING["cluster_cube"] * sizes**3 + TIMING["cluster_square"] * sizes**2)
    # Fragments differ in size, and a thread takes the next when it is done.
    tasks = max(1, min(cores, int(np.sum(sizes**3) / sizes.max() ** 3)))
    squares = spins * float(np.sum(sizes**2))
    return PassCost(
        tasks=tasks,
        iterations=_passes(fermions),
        task_seconds=float(spins * (on_grid + dense) / tasks),
        task_bytes=_CLUSTER_WORKING * float(sizes.max()) ** 2,
        kept_bytes=_CLUSTER_KEPT * squares + spins * _SPARSE_COPIES_OF_CLUSTERS * 8 * elements,
        unspilled_bytes=_UNSPILLED * squares,
        smaller=_SMALLER_FRAGMENTS,
    )


def _box_cost(method: FragmentMethod, fermions: Fermions, cores: int) -> PassCost:
    assert fermions.ions
    grid, spins, sizes = fermions.grid, 1 + fermions.spin, box_sizes(method)
    coverage = np.prod(np.array([sum(cut.lengths) for cut in method.cuts]) / grid.shape)
    overlap = np.sum(sizes) / function_count(method.bases, fermions.ions.kinds)
    on_grid, elements = _grid_work(fermions, method.bases)
    words = [1 if is_real(k) else 2 for k in method.distinct_kpoints]
    real_problems = sum(1 if n == 1 else TIMING["box_complex"] for n in words)
    dense = TIMING["box_cube"] * np.sum(sizes**3) * real_problems
    sparse = TIMING["box_element"] * overlap * elements * len(words) ** 0.5
    seconds = spins * (dense + sparse + on_grid * (1 + TIMING["box_matrix_share"] * overlap))
    tasks = min(spins * int(np.sum(sizes**3) / sizes.max() ** 3 + 0.5), cores)
    squares = spins * sum(words) * float(np.sum(sizes**2))
    kept = _BOX_KEPT * squares + spins * _BOX_POINT * coverage * grid.size
    return PassCost(
        tasks=tasks,
        window_points=math.prod(max(cut.lengths) for cut in method.cuts),
        halo_overhead=float(coverage - 1),
        iterations=_passes(fermions),
        task_seconds=float(seconds / tasks),
        task_bytes=_BOX_WORKING * max(words) * float(sizes.max()) ** 2,
        kept_bytes=float(kept + 4 * overlap * elements),
        unspilled_bytes=_UNSPILLED * squares,
        smaller=_SMALLER_FRAGMENTS,
    )


def _cluster_sizes(method: FragmentMethod) -> Array:
    """Roughly how many functions each cluster has."""
    grid = method.first.grid
    by_halo = defaultdict[float, list[float]](lambda: [0] * len(method.bases))
    for kind, basis in enumerate(method.bases):
        for degree, halo in zip(basis.degrees, shell_halos(basis, method.halo), strict=True):
            by_halo[halo][kind] += 2 * degree + 1
    depths = _ROUNDING * np.divide(method.counts, grid.plane_spacing * grid.shape)
    return np.sum([method.sums_around(sizes, halo * depths) for halo, sizes in by_halo.items()], 0)


def box_sizes(method: FragmentMethod) -> Array:
    """Roughly how many functions each box has, as if each core were filled evenly."""
    grid = method.first.grid
    sizes = method.sums_around([len(basis) for basis in method.bases], np.zeros(3))
    for axis, (cut, edges) in enumerate(zip(method.cuts, method.cores.edges, strict=True)):
        points, periodic = grid.shape[axis], grid.pbc[axis]
        ends = [(box.start, box.stop) for box in cut.intervals(points, periodic)]
        turns, rests = np.divmod(ends, points) if periodic else (np.zeros((1, 2)), ends)
        # The share of each core, with its images, that lies below each end of each box.
        below = np.clip(np.subtract.outer(rests, edges[:-1]) / np.diff(edges), 0, 1)
        below += turns[..., None]
        sizes = np.moveaxis(np.tensordot(below[:, 1] - below[:, 0], sizes, (1, axis)), 0, axis)
    return sizes


def _passes(fermions: Fermions) -> int:
    assert fermions.ions
    is_large = not any(fermions.grid.pbc) and len(fermions.ions) > _LARGE_MOLECULE
    return _PASSES_OF_LARGE_MOLECULES if is_large else _PASSES


def _grid_work(fermions: Fermions, bases: Sequence[Basis]) -> tuple[float, float]:
    """The seconds of one spin's products on the grid, and the number of elements in a sparse H."""
    assert fermions.ions
    grid, counts = fermions.grid, np.bincount(fermions.ions.kinds, minlength=len(bases))
    functions = function_count(bases, fermions.ions.kinds)
    radii = np.array([basis.radius for basis in bases])
    margin = _BLOCK_REACH * float(grid.spacing.mean())
    reached = float(counts @ [_reached(basis, margin) for basis in bases])
    # The volume over which the functions spread, with their tails into the vacuum.
    body = math.cbrt(_ATOM_VOLUME * counts @ radii**3 / _ball(1))
    volume = min(grid.volume, _ball(body + radii.max() / 2))
    at_point = reached / volume if any(grid.pbc) else min(reached / volume, functions)
    per_function = TIMING["point_pair"] * at_point + TIMING["point_function"]
    neighbours = functions / volume * _ball(2 * np.average(radii, weights=counts))
    elements = functions * (neighbours if any(grid.pbc) else min(neighbours, functions))
    return reached / grid.point_volume * per_function, elements


def _reached(basis: Basis, margin: float) -> float:
    """The volume in bohr³ within `margin` of each function's reach, summed over the basis."""
    return sum((2 * shell.degree + 1) * _ball(shell.radius + margin) for shell in basis.shells)


def _ball(radius: float) -> float:
    return 4 / 3 * math.pi * radius**3
