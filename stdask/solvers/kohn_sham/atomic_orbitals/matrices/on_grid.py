"""The tasks of one chunk: its share of the potential's matrix, its density, and their forces.

A potential on the grid is V, and may have a `v_tau` for the operator −½ ∇·v∇.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from stdask.arrays import Array, Region
from stdask.bases.basis import Basis
from stdask.parallel import cancel
from stdask.parallel.lazy import Lazy
from stdask.parallel.threads import in_blocks
from stdask.solvers.interface import SINGLE_PRECISION_TOLERANCE
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import products
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import Chunk, tile_diameter
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.tiles import Workspace
from stdask.system.grid import Grid
from stdask.terms.parts import DENSITY

# A compiled loop returns after so many blocks, so that a run can be interrupted.
_BLOCKS_AT_ONCE = 16

_shapes = lru_cache(maxsize=4)(Shapes.of)


def shapes_for(bases: tuple[Basis, ...], grid: Grid, tolerance: float) -> Lazy:
    """The bases' `Shapes` for the grid's steps, in the precision that this error of n needs."""
    dtype = np.dtype(np.float32 if tolerance >= SINGLE_PRECISION_TOLERANCE else np.float64)
    # Rounded up, the diameter seldom changes with the cell.
    return Lazy.holding(_shapes(bases, dtype, math.ceil(10 * tile_diameter(grid)) / 10))


def half_potential(
    chunk: Chunk, potential: Array, shapes: Shapes, threads: int, v_tau: Array | None = None
) -> Matrix:
    """A matrix A for which A + Aᵀ = ∫ φ_i V φ_j + ½ ∫ v_tau ∇φ_i·∇φ_j over the chunk."""
    values = Matrix.zeros(chunk.pairs).values
    for along, factor in _factors(potential, v_tau):
        _over_blocks(products.add_potential, chunk, shapes, threads, (along, factor), values)
    return Matrix(chunk.pairs, chunk.pairs.centres.grid.point_volume * values)


def potential_matrix(
    chunk: Chunk, potential: Array, shapes: Shapes, v_tau: Array | None = None
) -> Matrix:
    """The potential's matrix over the chunk, on one thread."""
    half = half_potential(chunk, potential, shapes, 1, v_tau)
    return half + half.transposed()


def density(
    chunk: Chunk, region: Region, matrix: Matrix, shapes: Shapes, threads: int, name: str = DENSITY
) -> Array:
    """The density Σ φ_i P_ij φ_j of P = `matrix`; or if `name` says so, τ = ½ Σ P_ij ∇φ_i·∇φ_j."""
    values = _values_on(chunk, matrix, shapes)
    result = np.zeros([part.stop - part.start for part in region])
    if name == DENSITY:
        _over_blocks(products.add_density, chunk, shapes, threads, (None, values, result))
        return result
    for along in range(3):
        _over_blocks(products.add_density, chunk, shapes, threads, (along, values, result))
    return result / 2


def pulay_terms(
    chunk: Chunk,
    potential: Array,
    matrix: Matrix,
    shapes: Shapes,
    threads: int,
    v_tau: Array | None = None,
) -> tuple[tuple[Array, Array], Array]:
    """The atoms with their forces, and ∂E/∂ε, of E = ∫ V n + ∫ v τ as the functions move."""
    return density_and_pulay_terms(chunk, potential, matrix, shapes, threads, v_tau, False)[1:]


def density_and_pulay_terms(
    chunk: Chunk,
    potential: Array,
    matrix: Matrix,
    shapes: Shapes,
    threads: int,
    v_tau: Array | None = None,
    with_density: bool = True,
) -> tuple[Array, tuple[Array, Array], Array]:
    """The `density`, followed by the `pulay_terms`. Together they take as long as the latter."""
    values = _values_on(chunk, matrix, shapes)
    moments = np.zeros((len(chunk.atoms), 3, 4))
    result = np.zeros(potential.shape if with_density else (0, 0, 0))
    for along, factor in _factors(potential, v_tau):
        arguments = (along, values, factor, result if along is None else result[:0])
        _over_blocks(products.add_forces, chunk, shapes, threads, arguments, moments)
    moments *= 2 * chunk.pairs.centres.grid.point_volume
    return result, (chunk.atoms, moments[:, :, 3]), moments[:, :, :3].sum(axis=0)


def _values_on(chunk: Chunk, matrix: Matrix, shapes: Shapes) -> Array:
    """The matrix's values on the chunk's pairs, with the zeros at their end that the loops need."""
    values = Matrix.joined(chunk.pairs, [matrix.piece()]).values
    zeros = np.zeros(shapes.sizes.max() + products.COPIED)
    return np.concatenate([values, zeros], dtype=shapes.dtype)


def _factors(potential: Array, v_tau: Array | None) -> Iterator[tuple[int | None, Array]]:
    """The pairs (None, V) for the functions, and (axis, v_tau/2) for their derivatives."""
    yield None, np.ascontiguousarray(potential, float)
    if v_tau is not None:
        half = np.ascontiguousarray(v_tau / 2, float)
        yield from enumerate([half] * 3)


def _over_blocks(
    loop: Callable[..., None],
    chunk: Chunk,
    shapes: Shapes,
    threads: int,
    arguments: tuple[object, ...],
    total: Array | None = None,
) -> None:
    """Share the blocks among threads. Each has a sum of its own for a loop that adds to `total`."""
    check = cancel.checker()

    def share(blocks: slice) -> list[Array]:
        work = Workspace.of(chunk, shapes)
        sums = [] if total is None else [np.zeros(total.shape)]
        for first in range(blocks.start, blocks.stop, _BLOCKS_AT_ONCE):
            check()
            stop = min(first + _BLOCKS_AT_ONCE, blocks.stop)
            loop(first, stop, chunk.blocks, shapes, work, *arguments, *sums)
        return sums

    count = len(chunk.blocks.corners)
    by_thread = in_blocks(share, count, count, threads)
    if total is not None:
        for [partial_sum] in by_thread:
            total += partial_sum
