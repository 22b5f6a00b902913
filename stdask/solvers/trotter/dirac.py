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
"""Over the Fermi wave number. Beyond it lies about 1e-3 of the energy."""
# The sum over r′ needs steps of π over so many times the highest Fermi wave number.
_BAND = 1.6
# Of the largest density: points with less add under 1e-4 of the energy.
_THINNEST = 1e-3
_BATCH_POINTS = 1 << 16


def sample_points(density: Array, grid: Grid, wave_number: float) -> tuple[Array, float]:
    """The indices of the r′ that matter, and the volume of each, for this highest wave number."""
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
    """Its energy per volume of r′, summed over these points."""
    weights, offset, energy = _pair_weights(matrix.window, pair), np.zeros(grid.dimension), 0.0
    is_symmetric = np.allclose(matrix.chain, matrix.chain[::-1])
    batches = math.ceil(len(points) * weights.size / _BATCH_POINTS)
    for some in np.array_split(points, min(batches, len(points))):
        windows = np.array([continued(potential, matrix.indices(one), grid) for one in some])
        columns = matrix(windows, offset)
        rows = columns if is_symmetric else matrix.transposed()(windows, offset)
        energy -= float((weights * rows * columns).sum()) / 4
    return energy


def _pair_weights(window: Grid, pair: Pair) -> Array:
    """v(r − r′) dr, as the Hartree term has it: finite where v is not."""
    layout, middle = Layout.whole(window.shape), np.array(window.shape) // 2
    hartree = Hartree.on(replace(window, pbc=(False,) * window.dimension), layout, pair)
    point = Field.from_array(point_weights(window.shape, middle), layout)
    _, potential = hartree(Density.of(point))
    return WithinTask(1).run(potential.total.gathered())[0]
