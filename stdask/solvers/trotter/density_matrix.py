"""The one-particle density matrix n₁(r; r′) = 2⟨r|η(μ − H)|r′⟩, from the density's time nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Array, Shape
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field
from stdask.parallel.spectral import point_weights
from stdask.solvers.trotter.nodes import TimeNodes, fit_nodes
from stdask.solvers.trotter.propagator import propagated
from stdask.solvers.trotter.quadrature import TimeIntegral
from stdask.solvers.trotter.survey import measure_histogram
from stdask.system.grid import Grid, fast_lengths

# The nodes are fitted to this share of the density's error, for n₁ errs more off its diagonal.
_TIGHTER = 0.1


@dataclass(frozen=True, eq=False)
class DensityMatrix:
    """n₁(r; r′) with two particles in each state, for the r within a window around r′."""

    window: Grid
    """A periodic box with the grid's steps, in whose middle r′ lies."""
    chain: Sequence[float]
    nodes: TimeNodes
    mu: float

    @classmethod
    def of(
        cls,
        potential: Field,
        mu: float,
        grid: Grid,
        integral: TimeIntegral,
        reach: float,
        runner: Runner,
    ) -> "DensityMatrix":
        [histogram] = runner.run(measure_histogram(potential, grid))
        nodes = fit_nodes(integral.energies(histogram, mu), _TIGHTER * integral.accuracy)
        shape = window_shape(grid, reach)
        cell, pbc = grid.steps * np.array(shape)[:, None], (True,) * grid.dimension
        return cls(Grid(cell, shape, pbc, grid.origin), integral.factorization.chain, nodes, mu)

    def transposed(self) -> "DensityMatrix":
        return replace(self, chain=self.chain[::-1])

    def indices(self, middle: Array) -> list[Array]:
        """For each axis, the grid indices of the window around `middle`, not wrapped or clipped."""
        pairs = zip(middle, self.window.shape, strict=True)
        return [index - length // 2 + np.arange(length) for index, length in pairs]

    def __call__(self, potentials: Array, offset: Array) -> Array:
        """n₁(r; r′) in each of a stack of windows of V. r′ is `offset` steps from the middle."""
        window, nodes = self.window, self.nodes
        frequencies = list(map(np.fft.fftfreq, window.shape))
        point = point_weights(window.shape, np.array(window.shape) // 2 + offset)
        states = np.broadcast_to(point / window.point_volume, potentials.shape)
        kinetic = window.wave_numbers_squared(frequencies) / 2
        # The weights are those of the diagonal, which is (2πτ)^(D/2) times the operator's.
        weights = nodes.density_weights * (2 * math.pi * nodes.times) ** (window.dimension / 2)
        fermi_energy, result = self.mu - nodes.top - potentials, np.zeros(potentials.shape)
        columns = propagated(states, fermi_energy, kinetic, self.chain, nodes.times)
        for weight, column in zip(weights, columns, strict=True):
            column *= weight
            result += column.real
        return result


def window_shape(grid: Grid, reach: float) -> Shape:
    return fast_lengths(2 * reach / grid.plane_spacing + 1)


def continued(values: Array, indices: Sequence[Array], grid: Grid) -> Array:
    """The values at these indices of each axis: wrapped if it is periodic, else clipped."""
    for axis, (along, periodic) in enumerate(zip(indices, grid.pbc, strict=True)):
        values = values.take(along, axis, mode="wrap" if periodic else "clip")
    return values
