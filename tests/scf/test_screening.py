"""The preconditioner's own loop, against the dense solution of its equation."""

import numpy as np
import pytest

from stdask.parallel.executor import WithinTask
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import GridSpectrum
from stdask.scf.screening import screening_charge
from stdask.system.grid import Grid


class CountedRuns(WithinTask):
    runs = 0

    def run(self, *fetch, **options):
        self.runs += 1
        return super().run(*fetch, **options)


def coulomb(points):
    """The Coulomb multiplier 4π/q² on a periodic line of points one bohr apart."""
    squares = (2 * np.pi * np.fft.rfftfreq(points)) ** 2
    return np.append(0, 4 * np.pi / squares[1:])


def screened(charge, states, error):
    points, runner = len(charge), CountedRuns(1)
    grid = Grid(np.array([[float(points)]]), (points,), (True,), np.zeros(1))
    fields = [Field.from_array(a, Layout.whole(a.shape)) for a in (charge, states, coulomb(points))]
    induced = screening_charge(runner, *fields, GridSpectrum(grid, fields[0].layout), True, error)
    return runner.run(induced.gathered())[0], runner.runs


def rippled_metal(points):
    """A neutral charge, and a density of states that varies by a fifth."""
    charge, ripples = np.random.default_rng(1).uniform(-1, 1, (2, points))
    return charge - charge.mean(), 0.1 * (1 + 0.2 * ripples)


@pytest.mark.parametrize("vacuum", [0, 40])
def test_the_induced_charge_solves_its_equation(vacuum):
    charge, states = rippled_metal(128)
    states[:vacuum] = 0
    interaction = np.fft.irfft(coulomb(128) * np.fft.rfft(np.eye(128)))
    response = np.outer(states, states) / states.sum() - np.diag(states)
    exact = np.linalg.solve(np.eye(128) - response @ interaction, charge) - charge
    assert np.abs(screened(charge, states, 1e-6)[0] - exact).max() < 1e-5


def test_the_steps_hardly_grow_with_the_length_of_a_metal():
    short, long = (screened(*rippled_metal(points), 1e-2)[1] for points in (32, 2048))
    assert long <= short + 2
