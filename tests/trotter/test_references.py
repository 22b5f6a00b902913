"""`stdask.density` beside values that other programs and the literal integrals give."""

import json
import math

import numpy as np
import pytest
from cases import PAPER_METHODS, distance, grid_points, lattice
from literal import LiteralDensity
from scipy.integrate import quad

import stdask
from stdask.solvers.trotter.factorizations import SevenFactors

TOLERANCES = {"st7": 2e-3, "st5-inf": 1e-2}


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.parametrize("name", ["1d", "2d", "3d", "3d-hot"])
def test_lattices(reference, name, method):
    [case] = [c for c in json.loads((reference / "lattices.json").read_text()) if c["name"] == name]
    lengths = [axis["length"] for axis in case["axes"]]
    density = stdask.density(
        lattice(case)[0](grid_points(lengths, case["shape"])),
        lengths,
        mu=case["mu"],
        method=method,
        smearing=case["smearing"],
        occupation=case["occupation"],
        halo=math.inf,
        accuracy=1e-6,
    )
    expected, tolerance = case["density"][method], TOLERANCES.get(method, 2e-5)
    values = density.values[tuple(np.transpose(case["points"]))]
    assert values == pytest.approx(expected, abs=tolerance * max(expected))
    assert density.particles == pytest.approx(case["particles"][method], rel=tolerance)


@pytest.mark.parametrize("method", ["st3p", "st5", "st7-finite", "st7"])
def test_oscillator(reference, method):
    case = json.loads((reference / "oscillator.json").read_text())
    points, step = 64, 0.25
    radii = grid_points([points * step] * 3, [points] * 3) - points * step / 2
    density = stdask.density(
        (radii**2).sum(axis=-1) / 2,
        [points * step] * 3,
        mu=case["mu"],
        method=method,
        boundary="open",
        smearing=case["smearing"],
        halo=math.inf,
    )
    values = density.values[points // 2 :: 2, points // 2, points // 2][: len(case["r"])]
    first, tolerance = (1, 0.02) if method == "st7" else (0, 1e-3)
    assert values[first:] == pytest.approx(case[method][first:], abs=tolerance)


INNER = math.sqrt(2) / 4
LITERAL = {
    "st3p": (LiteralDensity.st3p, 0.1, 2e-5),
    "st5": (lambda s, r: s.ring(r, (1 / 2, 1 / 2, 0), (2 / 3, 1 / 6, 1 / 6)), 0.2, 2e-5),
    "st7-finite": (lambda s, r: s.ring(r, (INNER, INNER, 1 - 2 * INNER), (1 / 3,) * 3), 0.2, 2e-5),
    "st5-inf": (LiteralDensity.st5_inf, 0.03, 1e-3),
    "st7": (LiteralDensity.st7, 0.03, 2e-4),
}
LOPSIDED = {"axes": [{"length": 12.0, "terms": [[1, 0.5, 0.3], [2, 0.25, 1.1], [5, 0.08, 2.0]]}]}
POINTS = grid_points([12.0], [192])


def both_ways(spacing, **options):
    potential, gradient = lattice(LOPSIDED)
    common = {"mu": 0.45, "smearing": 0.2, "halo": math.inf, "accuracy": 1e-6}
    density = stdask.density(potential(POINTS), [12.0], **common, **options)
    return density, LiteralDensity(potential, 0.45, 40, spacing, 0.2, gradient)


@pytest.mark.parametrize("method", LITERAL)
def test_the_literal_integrals_without_symmetry(method):
    integral, spacing, tolerance = LITERAL[method]
    density, literal = both_ways(spacing, method=method)
    for index in (20, 70, 175):
        expected = integral(literal, POINTS[index])
        assert density.values[index] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("options", "x"),
    [
        ({"z": 0.2}, (0.6, 0.4, 0, 0)),
        ({"z": -0.3}, (0.35, 0.65, 0, 0)),
        ({"method": "st7-finite", "coefficients": [0.4, 0.35, 0.1, 0.15]}, (0.4, 0.35, 0.1, 0.15)),
    ],
)
def test_other_members_of_the_families(options, x):
    factors = SevenFactors(*x)
    density, literal = both_ways(0.15, **options)
    expected = literal.ring(POINTS[70], (x[0], x[1], x[2] + x[3]), factors.y)
    assert density.values[70] == pytest.approx(expected, rel=1e-4)
    assert density.error_coefficient == factors.error_coefficient


def occupation_of(name, energy, width):
    if name == "gaussian":
        return math.erfc(energy / width) / 2
    return (1 - math.tanh(energy / width / 2)) / 2


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("smearing", "occupation"), [(0, "gaussian"), (0.1, "gaussian"), (0.1, "fermi-dirac")]
)
def test_the_uniform_gas_is_exact(method, dimension, smearing, occupation):
    def states(k):
        filled = occupation_of(occupation, k**2 / 2 - 0.5, smearing) if smearing else k < 1
        return 2 * [2, 2 * np.pi * k, 4 * np.pi * k**2][dimension - 1] * filled

    expected = quad(states, 0, 5, points=[1], epsabs=1e-12)[0] / (2 * np.pi) ** dimension
    density = stdask.density(
        np.full((10,) * dimension, -0.2),
        [5.0] * dimension,
        mu=0.3,
        method=method,
        smearing=smearing,
        occupation=occupation,
    )
    assert density.values == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-4, 1e-5])
def test_accuracy_governs_the_error_even_in_much_vacuum(accuracy):
    squared = ((grid_points([30.0] * 3, [40] * 3) - 15) ** 2).sum(axis=-1)
    well = -1.2 * np.exp(-squared / 18)
    options = {"mu": -0.3, "smearing": 0.03, "boundary": "open", "halo": 15}
    exact = stdask.density(well, [30.0] * 3, accuracy=1e-8, **options)
    density = stdask.density(well, [30.0] * 3, accuracy=accuracy, **options)
    assert distance(density, exact) < accuracy


@pytest.mark.parametrize("method", ["st3p", "st5", "st7"])
def test_an_oblique_cell_gives_the_density_of_the_rectangular_one(method):
    def honeycomb(r):
        directions = np.array([[0, 2], [3**0.5, -1], [-(3**0.5), -1]]) * 2 * np.pi / (6 * 3**0.5)
        return 0.15 * np.cos(r @ directions.T + 0.3).sum(axis=-1)

    options = {"mu": 0.5, "method": method, "smearing": 0.1, "halo": math.inf, "accuracy": 1e-6}
    oblique, rectangular = [[6, 0], [3, 3 * 3**0.5]], [6, 6 * 3**0.5]
    first = stdask.density(honeycomb(grid_points(oblique, [48, 48])), oblique, **options)
    second = stdask.density(honeycomb(grid_points(rectangular, [48, 96])), rectangular, **options)
    assert first.values[:, 0] == pytest.approx(second.values[:, 0], abs=2e-5)
    assert 2 * first.particles == pytest.approx(second.particles, rel=1e-5)
