"""What the one Kohn–Sham `solve` promises to every back end."""

from dataclasses import dataclass

import numpy as np
import pytest

from stdask.errors import RunError
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.solver import KohnShamSolver, Pass, PassReport, spin_potentials
from stdask.solvers.kohn_sham.spectrum import FilledLevels, LevelSet
from stdask.system.boundary import PERIODIC
from stdask.system.filling import GivenParticles
from stdask.system.grid import Grid
from stdask.terms.parts import TAU, Potential

GRID = Grid(np.eye(3), (2, 2, 2), PERIODIC, np.zeros(3))
SMEARING, FILLING = Smearing(0.01), GivenParticles(3.0, 1.0)


def uniform(value):
    return Field.from_array(np.full(GRID.shape, float(value)), Layout.whole(GRID.shape))


def mean(field):
    return Threads(1).run(field.gathered())[0].mean()


def ladders(count):
    """The levels 0, 1, 2, … for each spin."""
    energies, weights = np.arange(float(count)), np.ones(count)
    return [
        LevelSet(spin=spin, energies=energies, weights=weights, orbital_count=count)
        for spin in (0, 1)
    ]


@dataclass(eq=False)
class Ladder(KohnShamSolver):
    """A back end whose density is far too large, and whose further parts echo the potential's."""

    derivatives = levels_up_to = in_spheres = None

    def levels(self, potentials, earlier, tolerance, residual):
        spectrum = FilledLevels(ladders(4), SMEARING).filled(FILLING)
        return Pass(potentials=potentials, spectrum=spectrum)

    def band_sum(self, state, spins, weighting):
        return uniform(100)

    def further_density(self, state, spin, name):
        return state.potentials[spin].parts[name]

    def states_at_mu(self, state, residual):
        return uniform(0)

    def report(self, state, densities, tolerance):
        return PassReport({"unscaled": densities[0].map(np.mean).total()})


@pytest.fixture(scope="module")
def potential():
    return Potential.of(uniform(0), uniform(0)) | Potential.of(uniform(5), uniform(2), name=TAU)


@pytest.fixture(scope="module")
def solution(potential):
    solver = Ladder(Fermions(GRID, FILLING, 1.0, spin=True), SMEARING, Threads(1), None)
    return solver.solve(potential, None, 1e-6, 0.0)


def test_only_n_is_scaled(solution):
    assert list(map(mean, solution.density.by_spin())) == pytest.approx([2, 1])
    assert list(map(mean, solution.density.by_spin(TAU))) == pytest.approx([7, 3])


def test_every_part_is_kept(solution):
    assert all(part.is_kept for part in solution.density.fields)


def test_deferred_diagnostics_arrive_as_numbers(solution):
    assert solution.diagnostics["unscaled"] == 100


def test_a_part_without_spin_acts_on_both_spins():
    potential = Potential.of(uniform(1), uniform(1)) | Potential.of(uniform(5), name=TAU)
    felt = [(mean(spin.total), mean(spin.parts[TAU])) for spin in spin_potentials(potential)]
    assert felt == [(2, 5), (0, 5)]


def test_bands_are_not_added_for_ever():
    with pytest.raises(RunError, match="however many are added"):
        FilledLevels.with_enough_bands(ladders(4), lambda _: ladders(4), FILLING, SMEARING)
