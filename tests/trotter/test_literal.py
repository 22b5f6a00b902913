import inspect
import json
import math
import re
import sys
from dataclasses import replace

import numpy as np
import pytest
from cases import lattice
from literal import LiteralDensity
from scipy.integrate import quad

from stdask.errors import InputError

INNER = math.sqrt(2) / 4
METHODS = {
    "st3p": LiteralDensity.st3p,
    "st5": lambda self, r: self.ring(r, (1 / 2, 1 / 2, 0), (2 / 3, 1 / 6, 1 / 6)),
    "st7-finite": lambda self, r: self.ring(r, (INNER, INNER, 1 - 2 * INNER), (1 / 3,) * 3),
    "st5-inf": LiteralDensity.st5_inf,
    "st7": LiteralDensity.st7,
}


def trap(r):
    return (r**2).sum(axis=1) / 2


@pytest.mark.parametrize(
    ("name", "method", "spacing", "tolerance"),
    [
        ("1d", "st3p", 0.15, 2e-6),
        ("1d", "st5", 0.4, 2e-5),
        ("1d", "st7-finite", 0.5, 2e-5),
        ("1d", "st7", 0.07, 2e-4),
        ("1d", "st5-inf", 0.07, 1e-3),
        ("2d", "st3p", 0.3, 2e-5),
    ],
)
def test_lattices(reference, name, method, spacing, tolerance):
    [case] = [c for c in json.loads((reference / "lattices.json").read_text()) if c["name"] == name]
    potential, gradient = lattice(case)
    literal = LiteralDensity(potential, case["mu"], 40, spacing, case["smearing"], gradient)
    lengths, expected = [axis["length"] for axis in case["axes"]], case["density"][method]
    for index in (0, 3):  # in a well, and under a barrier
        density = METHODS[method](
            literal, np.divide(case["points"][index], case["shape"]) * lengths
        )
        assert density == pytest.approx(expected[index], abs=tolerance * max(expected))


@pytest.mark.parametrize(
    ("method", "radius", "spacing", "tolerance"), [("st3p", 10, 0.25, 1e-4), ("st7", 8, 0.5, 2e-3)]
)
def test_oscillator(reference, method, radius, spacing, tolerance):
    case = json.loads((reference / "oscillator.json").read_text())
    literal = LiteralDensity(trap, case["mu"], radius, spacing, case["smearing"], lambda r: r)
    point = case["r"][4] * np.array([2, -1, 2]) / 3
    assert METHODS[method](literal, point) == pytest.approx(case[method][4], abs=tolerance)


@pytest.mark.parametrize(("dimension", "spacing"), [(1, 0.02), (2, 0.25), (3, 0.5)])
def test_a_lopsided_ring_in_a_trap(dimension, spacing):
    """Here the ring is a Gaussian integral, which leaves one Laplace inversion."""
    (x1, x2, local), (y0, y1, y2), mu = (0.5, 0.3, 0.2), (0.5, 0.2, 0.3), 1.5
    r = np.array([0.5, -0.3, 0.2][:dimension])

    def transform(tau):
        form = np.array([[1 / y0 + 1 / y1, -1 / y0], [-1 / y0, 1 / y0 + 1 / y2]]) / tau
        form += tau * np.diag([x1, x2])
        source = tau * np.array([x1, x2])
        exponent = (source @ np.linalg.solve(form, source) - tau) * (r @ r) / 2
        roots = np.sqrt(2 * np.pi / np.linalg.eigvals(form)).prod()
        return (roots / np.sqrt(2 * np.pi * tau) ** 3 / math.sqrt(y0 * y1 * y2)) ** dimension * (
            np.exp(exponent + tau * mu) / tau
        )

    expected = 2 / np.pi * quad(lambda t: transform(1 + 1j * t).real, 0, 300, limit=500)[0]
    density = LiteralDensity(trap, mu, 7, spacing).ring(r, (x1, x2, local), (y0, y1, y2))
    assert density == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("dimension", "expected"), [(1, 2 / np.pi), (2, 0.5 / np.pi), (3, 1 / (3 * np.pi**2))]
)
@pytest.mark.parametrize("method", ["st3p", "st5-inf", "st7"])
def test_uniform_gas(method, dimension, expected):
    literal = LiteralDensity(lambda r: np.full(len(r), 0.2), 0.7, 36, 1, gradient=np.zeros_like)
    assert METHODS[method](literal, np.zeros(dimension)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("missing", range(3))
def test_a_missing_kinetic_factor_is_the_limit_of_a_small_one(missing):
    literal = LiteralDensity(lambda r: trap(r) + 0.05 * r[:, 0] ** 4, 2, 7, 0.02)
    limit, near = (
        literal.ring(0.7, (0.5, 0.3, 0.2), tuple(np.insert([0.6 - y, 0.4], missing, y)))
        for y in (0, 1e-3)
    )
    assert limit == pytest.approx(near, rel=3e-3)


def test_nothing_of_the_fast_path_is_imported():
    for name in ("literal", "stdask.solvers.trotter.k_function", "stdask.input.arguments"):
        source = inspect.getsource(sys.modules[name])
        imported = set(re.findall(r"(?:from|import) stdask\S*?(\w+)\s", source))
        allowed = {"arrays", "compiled", "errors", "arguments", "k_function"}
        assert "errors" in imported and imported <= allowed


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda self: self.st7(0), "need the gradient"),
        (lambda self: self.st3p([0, 0, 0, 0]), "coordinates"),
        (lambda self: self.ring(0, (1, 1, 0), (0.5, 0.25, 0.25)), "sum to 1"),
        (lambda self: self.ring(0, (0.5, 0.5, 0), (-1, 1, 1)), "negative"),
        (lambda self: replace(self, potential=np.square).st3p(0), "potential must have shape"),
        (lambda self: replace(self, spacing=0), "spacing"),
        (lambda self: replace(self, smearing=-1), "smearing"),
        (lambda self: replace(self, mu=np.nan), "mu must be finite"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call(LiteralDensity(trap, 1, 5, 0.5))
