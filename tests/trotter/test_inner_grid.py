"""A block and its halo taken as one period, against convolutions that drop nothing."""

import math
from dataclasses import replace

import numpy as np
import pytest
from blocks import final_plan, with_halo
from cases import distance, grid_points

from stdask.parallel.halo import Span, surround
from stdask.solvers.trotter import node_groups
from stdask.solvers.trotter.block import block_density
from stdask.solvers.trotter.factorizations import FACTORIZATIONS
from stdask.solvers.trotter.inner_grid import InnerGrid
from stdask.solvers.trotter.quadrature import TimeIntegral
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid

SHAPE, CELL = (96, 64, 20), np.diag([28.0, 19.0, 6.0])
INSIDE = (slice(30, 52), slice(3, 20), slice(0, 20))
AT_THE_EDGES = (slice(0, 25), slice(50, 64), slice(4, 15))


def planned(method, periodic):
    """Random wells on a slope, so that the two ends of a window differ."""
    grid, points = Grid(CELL, SHAPE, (periodic,) * 3, np.zeros(3)), grid_points(CELL, SHAPE)
    potential = 0.3 * np.sin(2 * np.pi * points[..., 0] / CELL[0, 0])
    for well in np.random.default_rng(0).uniform(size=(30, 3)) @ CELL:
        potential -= 0.5 * np.exp(-((points - well) ** 2).sum(axis=-1) / 2)
    integral = TimeIntegral(FACTORIZATIONS[method], FermiGas(3, 0.02), 6.0, 1e-4)
    return potential, final_plan(integral, grid, potential, 0.35)


@pytest.mark.parametrize("fft_work", [0, 1e3], ids=["FFTs", "matrices"])
@pytest.mark.parametrize("region", [INSIDE, AT_THE_EDGES], ids=["inside", "edges"])
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("method", ["st5", "st3p"])
def test_the_seam_does_not_reach_the_block(method, periodic, region, fft_work, monkeypatch):
    potential, plan = planned(method, periodic)
    block, spans = with_halo(potential, region, plan)
    exact = block_density(block, spans, replace(plan, taper_width=math.inf, bandwidth=math.inf))

    inner = InnerGrid.of(spans, plan, close=True)
    assert all(n < span.length for n, span in zip(inner.shape, inner.spans, strict=True))
    monkeypatch.setattr(InnerGrid, "fastest", lambda *_: inner)
    monkeypatch.setattr(node_groups, "_FFT_WORK", fft_work)
    fast = block_density(block, spans, plan)
    assert distance(fast, exact) < 1e-5
    assert distance(fast.ldos, exact.ldos) < 1e-4
    assert fast.totals[:3] == pytest.approx(exact.totals[:3], rel=1e-5)
    assert fast.totals[3] == pytest.approx(exact.totals[3], rel=0.05)


@pytest.mark.parametrize(("points", "closes"), [(300, True), (4, False)])
def test_only_a_thick_block_keeps_its_halo(points, closes):
    _, plan = planned("st5", True)
    spans = tuple(Span(depth, depth + points, points + 2 * depth, False) for depth in plan.depths)
    inner = InnerGrid.fastest(spans, plan, plan.nodes.times)
    assert [span.wraps for span in inner.spans] == [closes] * 3


def test_a_gradient_term_never_meets_a_seam():
    _, plan = planned("st5-inf", True)
    _, spans = surround(INSIDE, plan.grid, plan.depths)
    assert InnerGrid.of(spans, plan, close=True) == InnerGrid.of(spans, plan, close=False)
