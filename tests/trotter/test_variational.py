"""`stv` in given potentials: against dense traces, perturbation theory and exact densities."""

import math
from functools import reduce

import dask.array as da
import numpy as np
import pytest
from cases import disorder, distance, largest_change
from scipy.special import eval_hermite, expit, factorial

import stdask
from stdask.parallel.halo import Span
from stdask.solvers.trotter.block import block_density
from stdask.solvers.trotter.factorizations import FACTORIZATIONS
from stdask.solvers.trotter.quadrature import TimeIntegral, Tolerances
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid
from stdask.system.histogram import PotentialHistogram, bin_potential

EXACT = {"method": "stv", "halo": math.inf, "accuracy": 1e-7, "occupation": "fermi-dirac"}


def test_a_dilute_gas_has_the_density_of_the_dense_rings():
    """A dilute gas has the one time τ = 1/T, at which the operators can be multiplied out."""
    points, length, tau, mu, gap, weight = 96, 24.0, 2.0, -8.0, 0.095, 3.8
    potential = disorder((points,), amplitude=0.5, correlation=2.5)
    kinetic = (2 * np.pi * np.fft.fftfreq(points, length / points)) ** 2 / 2

    def ring(beads, shares):
        """−δ/δ(τV) of the trace of Π exp(−τ bead V) exp(−τ share T)."""
        factors = [
            np.exp(-tau * bead * potential)[:, None]
            * np.fft.ifft(np.exp(-tau * share * kinetic) * np.fft.fft(np.eye(points))).real
            for bead, share in zip(beads, shares, strict=True)
        ]
        turns = (reduce(np.matmul, factors[i:] + factors[:i]) for i in range(len(beads)))
        return sum(bead * np.diag(turn) for bead, turn in zip(beads, turns, strict=True))

    def pair(share):
        return ring((0.5, 0.5), (share, 1 - share))

    side, (places, weights) = (1 - gap) / 2, np.polynomial.legendre.leggauss(24)
    diagonal = (weight / 4 - 1) * ring([1], [1]) + weights @ [pair(y) for y in (places + 1) / 2]
    diagonal += weight * (ring((0.5, 0.25, 0.25), (side, gap, side)) - pair(side) - pair(gap) / 4)
    found = stdask.density(potential, [length], mu=mu, smearing=1 / tau, **EXACT)
    assert largest_change(found, 2 * math.exp(tau * mu) * diagonal * points / length) < 1e-5


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("q", [0.7, 2.1, 5.0])
def test_the_linear_response_is_lindhards(dimension, q):
    mu, temperature, amplitude = 0.5, 0.08, 1e-3
    wave = np.cos(2 * np.pi * np.arange(16) / 16).reshape(-1, *[1] * (dimension - 1))
    cell = [2 * np.pi / q, 1.0, 1.0][:dimension]
    density = stdask.density(amplitude * wave, cell, mu=mu, smearing=temperature, **EXACT)

    along, across = np.linspace(-9, 9, 900), np.linspace(0, 3, 601)[:-1, None] + 0.0025
    measure = {1: (across < 0.005) / 0.005, 2: 2 + 0 * across, 3: 2 * np.pi * across}[dimension]
    below, above = (((along + k) ** 2 + across**2 * (dimension > 1)) / 2 for k in (-q / 2, q / 2))
    change = expit((mu - above) / temperature) - expit((mu - below) / temperature)
    response = 2 * np.sum(measure * change / (above - below)) * 0.005 * 18 / 899
    expected = amplitude * response / (2 * np.pi) ** dimension
    assert 2 * np.mean(density.values * wave) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("q", "error"), [(0.4, 1e-3), (0.9, 0.05)])
def test_the_quadratic_response_is_near_that_of_perturbation_theory(q, error):
    """Two waves at right angles give a third. Its exact size is a second divided difference."""
    mu, temperature, amplitude = 0.3, 0.2, 5e-3
    x, y = np.ix_(*[2 * np.pi * np.arange(12) / 12] * 2)

    def third_wave(method):
        options = EXACT | {"method": method, "mu": mu, "smearing": temperature}
        density = stdask.density(
            amplitude * (np.cos(x) + np.cos(y)), [2 * np.pi / q] * 2, **options
        )
        return np.mean(density.values * np.cos(x + y))

    k, other = np.ix_(np.arange(-4, 4, 0.02) + 0.00371, np.arange(-4, 4, 0.02) + 0.01213)
    levels = [((k + i * q) ** 2 + (other + j * q) ** 2) / 2 for i, j in ((0, 0), (1, 0), (1, 1))]
    difference = sum(
        expit((mu - level) / temperature) / (level - levels[i - 1]) / (level - levels[i - 2])
        for i, level in enumerate(levels)
    )
    exact = amplitude**2 * difference.sum() * (0.02 / 2 / np.pi) ** 2
    assert third_wave("stv") == pytest.approx(exact, rel=error)
    assert third_wave("tf") != pytest.approx(exact, rel=5 * error)


def test_the_papers_oscillator_is_within_three_percent_of_its_exact_density():
    x = np.arange(-16, 16) * 0.3
    states = [
        eval_hermite(n, x) ** 2 * np.exp(-(x**2)) / 2**n / factorial(n) / math.sqrt(math.pi)
        for n in range(4)
    ]
    filled = [shell for shell in np.ndindex(4, 4, 4) if sum(shell) < 4]
    exact = sum(2 * reduce(np.multiply.outer, [states[n] for n in shell]) for shell in filled)
    trap = sum(axis**2 for axis in np.ix_(x, x, x)) / 2
    assert distance(stdask.density(trap, [9.6] * 3, mu=5, method="stv", smearing=0.1), exact) < 0.03


@pytest.mark.parametrize("boundary", ["periodic", "open"])
@pytest.mark.parametrize("shear", [0.0, 5.0])
@pytest.mark.parametrize(("halo", "error"), [(7.0, 1e-4), (20.0, 3e-6), (math.inf, 1e-12)])
def test_chunks_hardly_change_the_density(boundary, shear, halo, error):
    potential, cell = disorder((128, 27)), [[70.0, 0], [shear, 15.0]]
    options = {"mu": 0.4, "method": "stv", "boundary": boundary, "halo": halo, "smearing": 0.2}
    chunked = stdask.density(da.from_array(potential, ((30, 3, 95), 27)), cell, **options)
    assert largest_change(chunked, stdask.density(potential, cell, **options)) < error


def test_an_open_box_continues_its_edge_values():
    step = 0.3 * np.tanh(np.arange(-100, 100) * 0.2)
    options = {"mu": 0.6, "method": "stv", "smearing": 0.1, "halo": 15}
    mirrored = stdask.density(np.append(step, step[::-1]), [80], **options)[70:130]
    cut = stdask.density(step[70:130], [12], boundary="open", **options)
    assert largest_change(cut, mirrored.values) < 1e-4


def plan_for(potential, grid, mu, gas, accuracy, **integral):
    bounds = np.array([potential.min(), potential.max()])
    histogram = PotentialHistogram.from_bins(
        bin_potential(potential, bounds), bounds, grid.point_volume
    )
    integral = TimeIntegral(FACTORIZATIONS["stv"], gas, 5.0, accuracy, **integral)
    return integral.plan(grid, histogram, mu, Tolerances(accuracy), error_ratio=0.6)


SKEWED = Grid(
    np.array([[6, 0, 0], [2, 5, 0], [1, -1, 7.0]]), (15, 12, 16), (True,) * 3, np.zeros(3)
)
WHOLE = tuple(Span(0, length, length, True) for length in SKEWED.shape)


@pytest.mark.parametrize("bandwidth", [math.inf, 4.0])
def test_the_density_is_the_derivative_of_the_energy_however_rough_the_sum(bandwidth):
    potential = disorder(SKEWED.shape, amplitude=0.3, correlation=0.7)
    plan = plan_for(potential, SKEWED, 0.4, FermiGas(3), 1e-2, trace_bandwidth=bandwidth)
    change = 1e-5 * np.random.default_rng(1).normal(size=SKEWED.shape)
    up, down = (block_density(potential + sign * change, WHOLE, plan) for sign in (1, -1))
    expected = np.vdot(block_density(potential, WHOLE, plan).density, change) * SKEWED.point_volume
    assert (up.totals[2] - down.totals[2]) / 2 == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("temperature", "mu"), [(0.11, 0.35), (1.1, -1.3), (11.0, -50.0)])
def test_few_steady_nodes_serve_at_any_temperature(temperature, mu):
    potential = disorder(SKEWED.shape, amplitude=0.2, correlation=1.5)
    gas = FermiGas(3, temperature, "fermi-dirac")
    steady = plan_for(potential, SKEWED, mu, gas, 1e-4, steady_error_ratio=0.6)
    moved = plan_for(1.002 * potential, SKEWED, mu, gas, 1e-4, steady_error_ratio=0.6)
    assert len(steady.nodes) <= 9
    assert np.array_equal(steady.nodes.density_weights, moved.nodes.density_weights)
    tight = block_density(potential, WHOLE, plan_for(potential, SKEWED, mu, gas, 1e-7))
    assert distance(block_density(potential, WHOLE, steady).density, tight.density) < 2e-4
