"""What a pass in atomic orbitals takes, from counts of functions and points."""

import math
from collections.abc import Sequence

import numpy as np

from stdask.bases.basis import Basis, function_count
from stdask.orbitals.kpoints import KPoint, is_real
from stdask.solvers.interface import Fermions, PassCost
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import EDGE
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import KEPT_BYTES, fixed_bytes
from stdask.solvers.kohn_sham.filling import band_count, particle_count

_PASSES, _PASSES_OF_LARGE_MOLECULES, _LARGE_MOLECULE = 10, 15, 200
# Seconds of one core for a pass, with its share of the forces: for each point and two functions
# that reach its block, each point and function, each element of a sparse matrix at each k-point,
# and the cube of a real matrix's size.
_POINT_PAIR, _POINT_FUNCTION, _ELEMENT, _CUBE = 7e-11, 2e-9, 4e-9, 2e-10
_COMPLEX = 3.0
# Those of an eigenproblem; and the sparse ones, the chunks' included.
_DENSE_COPIES, _SPARSE_COPIES = 5, 9
# Over a block's edge: how much farther an atom reaches, on average, to meet one of its points.
_BLOCK_REACH = 0.65
# In bohr³: that of an atom in a molecule or cluster, over the cube of its basis's radius.
_OWN_VOLUME = 0.36


def pass_cost(
    fermions: Fermions,
    bases: Sequence[Basis],
    kpoints: Sequence[KPoint],
    cores: int,
    threads: int,
) -> PassCost:
    assert fermions.ions
    spins, functions = 1 + fermions.spin, function_count(bases, fermions.ions.kinds)
    on_grid, elements = grid_work(fermions, bases)

    words = [1 if is_real(k) else 2 for k in kpoints]
    dense = sum(
        _ELEMENT * elements + _CUBE * functions**3 * (1 if n == 1 else _COMPLEX) for n in words
    )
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
        window_points=0,
        halo_overhead=0.0,
        iterations=passes(fermions),
        task_seconds=seconds,
        task_bytes=_DENSE_COPIES * 8 * max(words) * functions**2,
        kept_bytes=is_kept * fixed + vectors + _SPARSE_COPIES * spins * 8 * elements,
        smaller="a smaller method.basis, or plane waves in fragments",
    )


def passes(fermions: Fermions) -> int:
    """To the default tolerance. A molecule with hundreds of atoms has charged groups, as a rule."""
    assert fermions.ions
    is_large = not any(fermions.grid.pbc) and len(fermions.ions) > _LARGE_MOLECULE
    return _PASSES_OF_LARGE_MOLECULES if is_large else _PASSES


def grid_work(fermions: Fermions, bases: Sequence[Basis]) -> tuple[float, float]:
    """For one spin: the seconds of the products on the grid, and a sparse matrix's elements."""
    assert fermions.ions
    grid, counts = fermions.grid, np.bincount(fermions.ions.kinds, minlength=len(bases))
    functions = function_count(bases, fermions.ions.kinds)
    radii = np.array([basis.radius for basis in bases])
    margin = _BLOCK_REACH * EDGE * float(grid.spacing.mean())
    reached = float(counts @ [_reached(basis, margin) for basis in bases])
    # The volume over which the functions spread, with their tails into the vacuum.
    body = math.cbrt(_OWN_VOLUME * counts @ radii**3 / _ball(1))
    volume = min(grid.volume, _ball(body + radii.max() / 2))
    at_point = reached / volume if any(grid.pbc) else min(reached / volume, functions)
    on_grid = reached / grid.point_volume * (_POINT_PAIR * at_point + _POINT_FUNCTION)
    neighbours = functions / volume * _ball(2 * np.average(radii, weights=counts))
    elements = functions * (neighbours if any(grid.pbc) else min(neighbours, functions))
    return on_grid, elements


def _reached(basis: Basis, margin: float) -> float:
    """The volumes of the blocks that each function meets, added up."""
    return sum((2 * one.degree + 1) * _ball(one.radius + margin) for one in basis.shells)


def _ball(radius: float) -> float:
    return 4 / 3 * math.pi * radius**3
