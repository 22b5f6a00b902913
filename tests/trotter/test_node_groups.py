"""Late time nodes, on few samples and in single precision, against FFTs that drop nothing."""

import math
from dataclasses import replace

import numpy as np
import pytest
from blocks import final_plan, with_halo
from cases import distance, grid_points

from stdask.parallel.halo import Span, surround
from stdask.solvers.trotter import node_groups, sampling
from stdask.solvers.trotter.block import block_density
from stdask.solvers.trotter.factorizations import FACTORIZATIONS, five_factors
from stdask.solvers.trotter.kernels import kernel_matrix, line_kernel
from stdask.solvers.trotter.quadrature import TimeIntegral
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid

SHAPE, CELL = (60, 20, 18), np.diag([15.0, 5.2, 4.5])
WHOLE = tuple(slice(0, length) for length in SHAPE)
METHODS = FACTORIZATIONS | {f"z = {z:.2}": five_factors(z).factorization("") for z in (0.1, 1 / 3)}


def planned(method, periodic, halo):
    """Two deep wells in vacuum, as a loop near its end would treat them."""
    grid, points = Grid(CELL, SHAPE, (periodic,) * 3, np.zeros(3)), grid_points(CELL, SHAPE)
    wells = ([5.1, 2.5, 2.3], [7.4, 2.8, 2.1])
    potential = sum(-3 * np.exp(-((points - well) ** 2).sum(axis=-1) / 0.6) for well in wells)
    integral = TimeIntegral(METHODS[method], FermiGas(3, 0.04), halo, 1e-4)
    return potential, final_plan(integral, grid, potential, -0.2)


@pytest.mark.parametrize(
    ("method", "periodic", "halo", "region"),
    [
        *((method, False, 4, WHOLE) for method in METHODS if method not in ("tf", "stv")),
        ("st5", False, 12, WHOLE),
        ("st5", True, 12, WHOLE),
        ("st3p", True, 12, WHOLE),
        ("st5", False, 5, (slice(22, 50), slice(0, 11), slice(0, 18))),
        ("st5", True, 5, (slice(2, 21), slice(0, 20), slice(3, 12))),
    ],
)
def test_matrices_give_the_density_of_ffts(method, periodic, halo, region, monkeypatch):
    monkeypatch.setattr(node_groups, "_FFT_WORK", 1e3)
    potential, plan = planned(method, periodic, halo)
    block, spans = with_halo(potential, region, plan)
    assert all(group.diagonal for group in node_groups.node_groups(plan, plan.nodes.times, spans))

    plain = replace(plan, taper_width=math.inf, bandwidth=math.inf, double_nodes=len(plan.nodes))
    fast, exact = block_density(block, spans, plan), block_density(block, spans, plain)
    assert distance(fast, exact) < 1e-5
    assert distance(fast.ldos, exact.ldos) < 1e-4
    assert fast.totals[:3] == pytest.approx(exact.totals[:3], rel=2e-5)
    assert fast.totals[3] == pytest.approx(exact.totals[3], rel=0.05)


def test_late_nodes_take_fewer_samples():
    _, plan = planned("st5", False, 12)
    _, spans = surround(WHOLE, plan.grid, plan.depths)
    groups = list(node_groups.node_groups(plan, plan.nodes.times, spans))
    assert [index for group in groups for index in group.indices] == list(range(len(plan.nodes)))
    samples, points = groups[-1].legs[0].restrict.shape
    assert groups[-1].single_precision and samples < 0.7 * points


@pytest.mark.parametrize("periodic", [False, True])
def test_samples_hold_a_wave_within_their_band(periodic):
    restrict, prolong = sampling.sampling(sampling.Passband(120, 0.8, periodic))
    wave = np.cos(2 * np.pi * 9 / 120 * np.arange(120) + 0.4)
    assert len(restrict) < 45
    assert prolong @ (restrict @ wave) == pytest.approx(wave, abs=1e-5)


@pytest.mark.parametrize(
    "span", [Span(-7, 30, 21, False), Span(3, 9, 21, False), Span(2, 9, 11, True)]
)
@pytest.mark.parametrize("radius", [4.5, 50.0])
def test_a_matrix_convolves(span, radius):
    values, reach = np.random.default_rng(0).normal(size=span.length), int(radius)
    padded = np.pad(values, reach + 10, "wrap" if span.wraps else "edge")
    expected = np.convolve(padded, line_kernel(3 + 20j, radius, reach + 1), "valid")
    matrix = kernel_matrix(3 + 20j, radius, span, np.dtype(complex))
    assert matrix @ values == pytest.approx(expected[span.start + 10 : span.stop + 10])


def test_threads_share_a_product():
    rng = np.random.default_rng(0)
    array = rng.normal(size=(70, 64, 60))
    matrices = [rng.normal(size=(50, n)) for n in array.shape]
    expected = np.einsum("ai,bj,ck,ijk->abc", *matrices, array, optimize=True)
    np.testing.assert_allclose(sampling.along_axes(matrices, array, 2), expected, atol=1e-9)
