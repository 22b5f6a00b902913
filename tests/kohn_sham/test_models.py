"""Model systems, whose exact densities have closed forms."""

import math

import numpy as np
import pytest
from cases import distance, grid_points
from scipy.special import eval_hermite

import stdask


def oscillator_density(result, shells):
    """The density of the lowest shells of V = r²/2, with two particles in each state."""
    positions = grid_points(result.cell, result.density.shape) + result.origin
    levels = [
        eval_hermite(n, positions) ** 2
        * np.exp(-(positions**2))
        / (2**n * math.factorial(n) * math.sqrt(math.pi))
        for n in range(shells)
    ]
    states = (n for n in np.ndindex((shells,) * positions.shape[-1]) if sum(n) < shells)
    return 2 * sum(math.prod(levels[m][..., axis] for axis, m in enumerate(n)) for n in states)


@pytest.mark.parametrize(
    ("dimension", "filling", "energy"),
    [
        (3, {"particles": 40}, 150),
        (3, {"mu": 5}, 150),
        (2, {"particles": 20}, 60),
        (1, {"mu": 4}, 16),
    ],
)
def test_the_oscillator_has_its_exact_density(dimension, filling, energy):
    system = {"cell": [12] * dimension, "harmonic": {"frequency": 1}, **filling}
    result = stdask.run({"system": system, "method": {"name": "kohn-sham"}})
    assert distance(result, oscillator_density(result, 4)) < 1e-4
    assert result.energy == pytest.approx(energy, rel=1e-6)


def test_a_degenerate_shell_is_shared_evenly():
    system = {"cell": [11, 11], "harmonic": {"frequency": 1}, "particles": 4}
    result = stdask.run({"system": system, "method": {"name": "kohn-sham"}})
    assert (
        distance(result, (oscillator_density(result, 1) + oscillator_density(result, 2)) / 2) < 2e-3
    )


@pytest.mark.parametrize("fragment", ["inf", 10])
def test_the_uniform_gas_is_that_of_thomas_and_fermi(fragment):
    tables = {"system": {"cell": [40], "particles": 30}, "method": {"smearing": 0.1, "name": "tf"}}
    exact = stdask.run(tables)
    tables["method"] |= {"name": "kohn-sham", "fragment": fragment, "halo": 40}
    result = stdask.run(tables)
    assert result.fragments == [1 if fragment == "inf" else 4]
    assert (result.energy, result.mu) == pytest.approx((exact.energy, exact.mu), rel=1e-4)


TRAPPED_GAS = {
    "system": {"cell": [90], "harmonic": {"frequency": 0.05}, "particles": 40},
    "interaction": {"pair": "contact", "strength": 0.5},
}


def trapped_gas(**method):
    return stdask.run(TRAPPED_GAS | {"method": {"smearing": 0.15, **method}})


@pytest.fixture(scope="module")
def whole():
    return trapped_gas(name="kohn-sham", fragment="inf")


def test_an_interacting_gas_in_an_open_trap_can_be_cut(whole):
    cut = trapped_gas(name="kohn-sham", fragment=20, halo=25)
    assert cut.fragments == [4] and distance(cut, whole) < 1e-3


def test_a_check_takes_a_rough_energy_of_that_gas_ten_times_closer(whole):
    rough = trapped_gas(name="st5")
    estimate = stdask.check(rough)
    assert abs(estimate.energy - whole.energy) < abs(rough.energy - whole.energy) / 10
