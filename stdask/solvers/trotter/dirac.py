"""Dirac's exchange energy, eq. (47): E = −¼ ∬ v(r − r′) n₁(r; r′) n₁(r′; r)."""

import math
from dataclasses import replace

import numpy as np

from stdask.arrays import Array
from stdask.parallel.executor import WithinTask
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import point_weights
from stdask.solvers.trotter.density_matrix import DensityMatrix, continued
from stdask.system.grid import Grid
from stdask.system.pairs import Pair
from stdask.terms.hartree import Hartree
from stdask.terms.parts import Density

REACH = {1: 100.0, 2: 20.0}
"""The largest k_F |r − r′| in the integral, by dimension. About 1e-3 of the energy lies beyond."""
# The points r′ are at most π/(_BAND k) apart, for the highest Fermi wave number k.
_BAND = 1.6
# Points below this share of the largest density are skipped: they add under 1e-4 of the energy.
_THINNEST = 1e-3
_BATCH_POINTS = 1 << 16


def sample_points(density: Array, grid: Grid, wave_number: float) -> tuple[Array, float]:
    """The grid indices of the r′ to sum over, and the volume that each stands for."""
    strides = []
    for length, step, periodic in zip(grid.shape, grid.spacing, grid.pbc, strict=True):
        longest = max(1, int(math.pi / (_BAND * wave_number * step)))
        strides.append(max(n for n in range(1, longest + 1) if not periodic or length % n == 0))
    sampled = density[tuple(slice(None, None, stride) for stride in strides)]
    points = np.argwhere(sampled > _THINNEST * density.max()) * strides
    return points, math.prod(strides) * grid.point_volume


def dirac_exchange(
    matrix: DensityMatrix, potential: Array, grid: Grid, pair: Pair, points: Array
) -> float:
    """The exchange energy per volume at each r′ of `points`, summed over them."""
    weights, offset, energy = _pair_weights(matrix.window, pair), np.zeros(grid.dimension), 0.0
    is_symmetric = np.allclose(matrix.chain, matrix.chain[::-1])
    batches = math.ceil(len(points) * weights.size / _BATCH_POINTS)
    for batch in np.array_split(points, min(batches, len(points))):
        windows = np.array([continued(potential, matrix.indices(point), grid) for point in batch])
        columns = matrix(windows, offset)
        rows = columns if is_symmetric else matrix.transposed()(windows, offset)
        energy -= float((weights * rows * columns).sum()) / 4
    return energy


def _pair_weights(window: Grid, pair: Pair) -> Array:
    """v(r − r′) dr around the window's middle, from the Hartree term, so finite at r = r′."""
    layout, middle = Layout.whole(window.shape), np.array(window.shape) // 2
    hartree = Hartree.on(replace(window, pbc=(False,) * window.dimension), layout, pair)
    point = Field.from_array(point_weights(window.shape, middle), layout)
    _, potential = hartree(Density.of(point))
    return WithinTask(1).run(potential.total.gathered())[0]
