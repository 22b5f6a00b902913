"""The tasks of one chunk: its share of the potential's matrix, its density, and their forces."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np

from stdask.arrays import Array, Region
from stdask.bases.basis import Basis
from stdask.parallel import cancel
from stdask.parallel.lazy import Lazy
from stdask.parallel.threads import in_blocks
from stdask.solvers.interface import SINGLE_PRECISION_TOLERANCE
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import products
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.linear_algebra import blas_routine

T = TypeVar("T")
_ARGUMENTS = {"syrk": 10, "trmm": 11, "gemm": 13}
# A signal is heard after so many.
_BLOCKS_AT_ONCE = 64

_shapes = lru_cache(maxsize=4)(Shapes.of)


def shapes_for(bases: tuple[Basis, ...], tolerance: float) -> Lazy:
    """The bases' `Shapes`, in the precision that a density of this error needs."""
    dtype = np.dtype(np.float32 if tolerance >= SINGLE_PRECISION_TOLERANCE else np.float64)
    return Lazy.holding(_shapes(bases, dtype))


def half_potential(chunk: Chunk, potential: Array, shapes: Shapes, threads: int) -> Matrix:
    """An A for which A + Aᵀ = ∫ φ_i V φ_j over the chunk."""
    potential = np.ascontiguousarray(potential, float)

    def arrays() -> tuple[Array, Array]:
        return potential, Matrix.zeros(chunk.pairs).values

    parts = _over_blocks(products.add_potential, "syrk", chunk, shapes, arrays, threads)
    volume = chunk.pairs.centres.grid.point_volume
    return Matrix(chunk.pairs, volume * sum(parts, Matrix.zeros(chunk.pairs).values))


def potential_matrix(chunk: Chunk, potential: Array, shapes: Shapes) -> Matrix:
    """∫ φ_i V φ_j over the chunk, on one thread."""
    half = half_potential(chunk, potential, shapes, 1)
    return half + half.transposed()


def density(chunk: Chunk, region: Region, matrix: Matrix, shapes: Shapes, threads: int) -> Array:
    """Σ φ_i P_ij φ_j."""
    own = Matrix.joined(chunk.pairs, [matrix.piece()]).values
    result = np.zeros([part.stop - part.start for part in region])
    _over_blocks(products.put_density, "trmm", chunk, shapes, lambda: (own, result), threads)
    return result


def pulay_terms(
    chunk: Chunk, potential: Array, matrix: Matrix, shapes: Shapes, threads: int
) -> tuple[tuple[Array, Array], Array]:
    """Of ∫ V n, as the functions move with their atoms: the atoms with their forces, and ∂/∂ε."""
    own, potential = (
        Matrix.joined(chunk.pairs, [matrix.piece()]).values,
        np.ascontiguousarray(potential, float),
    )
    shape = (len(chunk.atoms), 3, 4)

    def arrays() -> tuple[Array, Array, Array]:
        return own, potential, np.zeros(shape)

    parts = _over_blocks(products.add_forces, "gemm", chunk, shapes, arrays, threads)
    moments = 2 * chunk.pairs.centres.grid.point_volume * sum(parts, np.zeros(shape))
    return (chunk.atoms, moments[:, :, 3]), moments[:, :, :3].sum(axis=0)


def _over_blocks(
    loop: Callable[..., None],
    routine: str,
    chunk: Chunk,
    shapes: Shapes,
    arrays: Callable[[], tuple[Array, ...]],
    threads: int,
) -> list[Array]:
    """Each thread takes some blocks and its own `arrays`, of which the last is its result."""
    dtype, check = shapes.values.dtype, cancel.checker()
    blas = blas_routine(routine, dtype, _ARGUMENTS[routine])

    def share(some: slice) -> Array:
        own, work = arrays(), products.Workspace.of(chunk, dtype)
        for first in range(some.start, some.stop, _BLOCKS_AT_ONCE):
            check()
            loop(
                first,
                min(first + _BLOCKS_AT_ONCE, some.stop),
                chunk.blocks,
                shapes,
                work,
                blas,
                *own,
            )
        return own[-1]

    count = len(chunk.blocks.corners)
    return in_blocks(share, count, count, threads)
