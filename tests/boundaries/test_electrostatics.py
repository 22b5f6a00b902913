"""Coulomb's interaction in slabs and wires, beside closed forms and sums over images."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from cases import grid_points
from scipy.special import erf, exp1

from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.builtin import gaussian_nucleus
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.pairs import Coulomb
from stdask.terms.ewald import Ewald
from stdask.terms.gaussian_ions import GaussianIons
from stdask.terms.hartree import Hartree
from stdask.terms.parts import Density

SLAB, WIRE = (True, True, False), (False, False, True)


def potential_of(density, grid, chunk=(11, 9, 13)):
    layout = Layout.regular(grid.shape, chunk)
    hartree = Hartree.on(grid, layout, Coulomb())
    _, potential = hartree(Density.of(Field.from_array(density, layout)))
    return Threads(1).run(potential.total.gathered())[0]


@pytest.mark.parametrize("order", [*permutations(range(3))][::2], ids=str)
def test_a_charged_sheet_with_a_wave_has_its_closed_form(order):
    order = list(order)
    cell = np.array([[7, 0, 0], [2.5, 6, 0], [0, 0, 16.0]])
    shape, wave = np.array([16, 15, 45]), 2 * np.pi * np.linalg.inv(cell) @ [1, -1, 0]
    grid = Grid(cell[order], tuple(shape[order]), tuple(np.take(SLAB, order)), np.zeros(3))
    points = grid_points(grid.cell, grid.shape)
    z, q, ripple = points[..., 2] - 7.3, np.linalg.norm(wave), np.cos(points @ wave)
    density = np.exp(-(z**2)) / np.sqrt(np.pi) * (1 + ripple)
    exact = -2 * np.pi * (z * erf(z) + np.exp(-(z**2)) / np.sqrt(np.pi))
    sides = sum(np.exp(q**2 / 4 + s * q * z) * (1 - erf(q / 2 + s * z)) for s in (1, -1))
    exact += np.pi / q * sides * ripple
    assert potential_of(density, grid) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("order", [*permutations(range(3))][::2], ids=str)
def test_a_charged_line_has_its_logarithm(order):
    order = list(order)
    cell, shape = np.diag([13.0, 14, 3])[order], np.take([36, 40, 9], order)
    grid = Grid(cell, tuple(shape), tuple(np.take(WIRE, order)), np.zeros(3))
    squares = ((grid_points(cell, grid.shape)[..., :2] - [6.1, 7.3]) ** 2).sum(axis=-1)
    exact = -np.log(squares) - exp1(squares)
    assert potential_of(np.exp(-squares) / np.pi, grid) == pytest.approx(exact, abs=1e-6)


def test_a_chain_of_dipoles_has_the_potential_of_its_images():
    grid = Grid(np.diag([13.0, 14, 5]), (36, 40, 15), WIRE, np.zeros(3))
    points, density, exact = grid_points(grid.cell, grid.shape), 0, 0
    for image in range(-400, 401):
        for charge, place in ((1, [6.1, 7.3, 1.1]), (-1, [7.2, 6.4, 2.9])):
            centre = place + image * grid.cell[2]
            if abs(image) < 3:
                density += charge * np.exp(-((points - centre) ** 2).sum(axis=-1)) / np.pi**1.5
            r = np.linalg.norm(points[::5, ::5] - centre, axis=-1)
            exact = exact + charge * erf(r) / r
    assert potential_of(density, grid)[::5, ::5] == pytest.approx(exact, abs=2e-6)


def ewald_energy(positions, valences, cell, shape, pbc):
    """Negative valences stand for anions."""
    grid, layout = Grid(cell, shape, pbc, np.zeros(3)), Layout.regular(shape, (10, 10, 10))
    species = tuple(replace(gaussian_nucleus("H", 0.5), valence=charge) for charge in valences)
    ions = Ions(np.array(positions, float), np.arange(len(valences)), species)
    smooth = GaussianIons.on(ions, Hartree.on(grid, layout, Coulomb()))
    return Threads(1).run(Ewald.of(smooth, smooth.solve()[0]).energy)[0]


@pytest.mark.parametrize("height", [5.0, 12.0], ids=["padded", "roomy"])
def test_a_layer_and_a_chain_of_ions_have_their_madelung_constants(height):
    points, middle, side = round(3 * height), height / 2 - 0.4, 4 * np.sqrt(2)
    ions = [[0, 0, middle], [side / 2, side / 2, middle]]
    layer = ewald_energy(ions, (1, -1), np.diag([side, side, height]), (16, 16, points), SLAB)
    assert layer == pytest.approx(-1.6155426267 / 4, abs=1e-6)
    ions = [[middle, middle, 1], [middle, middle, 5]]
    chain = ewald_energy(ions, (1, -1), np.diag([height, height, 8]), (points, points, 24), WIRE)
    assert chain == pytest.approx(-2 * np.log(2) / 4, abs=1e-6)
