"""A factorization's density matrix, behind the `OneBodyMatrix` interface."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stdask.arrays import Array
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field
from stdask.solvers.interface import Fermions
from stdask.solvers.one_body import OneBodyMatrix
from stdask.solvers.trotter import dirac, momentum
from stdask.solvers.trotter.density_matrix import DensityMatrix, continued, window_shape
from stdask.solvers.trotter.fixed_potential import filled_density
from stdask.solvers.trotter.quadrature import TimeIntegral, automatic_halo
from stdask.solvers.trotter.solver import EMPTY_SHARE
from stdask.system.balls import gas_density
from stdask.system.filling import GivenMu, GivenParticles
from stdask.system.pairs import Pair
from stdask.terms.parts import Potential

# The exchange energy is skipped beyond this many points × nodes × points of a window, which take
# about half a minute. Before the nodes are fitted, their count is taken as the second number.
_MOST_WORK, _FEWEST_NODES = 4e8, 10
_ROUGH_ACCURACY = 1e-2  # the time nodes' accuracy for the exchange energy, which errs by 1e-4


@dataclass(frozen=True, eq=False)
class FactorizedMatrix(OneBodyMatrix):
    """A factorization's n₁(r; r′). With spin, each adds half the spinless n₁ of its potential."""

    integral: TimeIntegral
    fermions: Fermions
    potential: Potential
    mu: float
    runner: Runner

    def column(self, place: Array) -> Array:
        grid, middle = self.fermions.grid, np.rint(place).astype(int)
        total, reach = np.zeros(grid.shape), self._reach(place)
        for potential, mu in self._spins:
            matrix = DensityMatrix.of(potential, mu, grid, self.integral, reach, self.runner)
            indices = matrix.indices(middle)
            window = continued(self._whole(potential), indices, grid)
            [column] = matrix(window[None], place - middle)
            inside = [(i >= 0) & (i < n) for i, n in zip(indices, grid.shape, strict=True)]
            total[np.ix_(*map(np.compress, inside, indices))] += column[np.ix_(*inside)]
        return total / self.potential.spins

    def momentum_density(self, momenta: Array) -> Array:
        grid, total = self.fermions.grid, np.zeros(len(momenta))
        for potential, mu in self._spins:
            values = self._whole(potential)
            total += momentum.momentum_density(values, mu, grid, self.integral, momenta)
        return total / self.potential.spins

    def exchange_energy(self, pair: Pair, density: Field) -> float | None:
        grid, typical, spins = self.fermions.grid, self.fermions.wave_number, self.potential.spins
        if grid.dimension not in dirac.REACH or not grid.orthogonal:
            return None
        values, reach = self._whole(density), dirac.REACH[grid.dimension] / typical
        fastest = (spins * values.max() / gas_density(grid.dimension)) ** (1 / grid.dimension)
        points, volume = dirac.sample_points(values, grid, max(fastest, typical))
        work = spins * len(points) * math.prod(window_shape(grid, reach))
        if work * _FEWEST_NODES > _MOST_WORK:
            return None
        rough, energy = replace(self.integral, accuracy=_ROUGH_ACCURACY), 0.0
        for potential, mu in self._spins:
            matrix = DensityMatrix.of(potential, mu, grid, rough, reach, self.runner)
            if work * len(matrix.nodes) > _MOST_WORK:
                return None
            energy += dirac.dirac_exchange(matrix, self._whole(potential), grid, pair, points)
        return energy * volume / spins

    @cached_property
    def _spins(self) -> list[tuple[Field, float]]:
        """The potential and the chemical potential of each spin that has particles."""
        spins, filling = self.potential.by_spin(), self.fermions.filling
        if isinstance(filling, GivenMu) or filling.magnetization is None:
            return [(potential, self.mu) for potential in spins]
        counts = (filling.particles + sign * filling.magnetization for sign in (1, -1))
        grid, integral, runner = self.fermions.grid, self.integral, self.runner
        return [
            (potential, filled_density(potential, grid, integral, GivenParticles(count), runner).mu)
            for potential, count in zip(spins, counts, strict=True)
            if count > EMPTY_SHARE * filling.particles
        ]

    def _whole(self, field: Field) -> Array:
        return self.runner.run(field.gathered())[0]

    def _reach(self, place: Array) -> float:
        """The radius of n₁'s window in bohr: at least a model's halo, or images would show."""
        grid, halo = self.fermions.grid, self.integral.halo or 0.0
        usual = automatic_halo(grid.dimension, self.fermions.wave_number, among_ions=False)
        if math.isinf(halo):
            farthest = np.maximum(place, grid.shape - place) * grid.plane_spacing
            halo = farthest.max() + usual / 2
        return max(halo, usual)
