"""Each interaction term beside closed forms, and beside finite differences of its own energy."""

import numpy as np
import pytest
from cases import disorder, grid_points
from scipy.integrate import quad
from scipy.special import erf, i0e

from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.builtin import gaussian_nucleus
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.pairs import Contact, Coulomb
from stdask.system.radial_pair import RadialPair
from stdask.terms.ewald import Ewald
from stdask.terms.gaussian_ions import GaussianIons
from stdask.terms.hartree import Hartree
from stdask.terms.parts import Density
from stdask.terms.xc.exchange import Exchange


def box(dimension, periodic, points=24, length=12.0):
    shape, pbc = (points,) * dimension, (periodic,) * dimension
    grid = Grid(length * np.eye(dimension), shape, pbc, np.zeros(dimension))
    return grid, Layout.regular(grid.shape, (points // 2 - 1,) * dimension)


def evaluate(term, density, layout):
    energy, potential = term(Density.of(Field.from_array(density, layout)))
    return Threads(1).run(energy, potential.total.gathered())


def yukawa(dimension):
    return RadialPair.sample(lambda r: np.exp(-r / 2) / np.hypot(r, dimension == 1), dimension)


PAIRS = {
    "coulomb": Coulomb,
    "contact": lambda dimension: Contact(dimension, 0.7),
    "screened": yukawa,
    "gaussian": lambda dimension: RadialPair.sample(lambda r: np.exp(-(r**2)), dimension),
}
CASES = [(name, d) for name in PAIRS for d in (1, 2, 3) if (name, d) != ("coulomb", 1)]


def check_derivative(term, density, grid, layout):
    change = 1e-6 * disorder(grid.shape, seed=2, amplitude=1)
    higher, lower = (evaluate(term, density + sign * change, layout)[0] for sign in (1, -1))
    expected = (evaluate(term, density, layout)[1] * change).sum() * grid.point_volume
    assert (higher - lower) / 2 == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("name", "dimension"), CASES)
def test_pair_potentials_are_the_derivatives_of_their_energies(name, dimension):
    pair = PAIRS[name](dimension)
    for periodic in (True, False):
        grid, layout = box(dimension, periodic)
        density = 0.1 + disorder(grid.shape, amplitude=0.02)
        check_derivative(Hartree.on(grid, layout, pair), density, grid, layout)
    check_derivative(Exchange.on(grid, pair, 1e-3), density, grid, layout)


@pytest.mark.parametrize(("dimension", "factor"), [(3, -1 / np.pi), (2, -2 / np.pi)])
def test_the_exchange_integral_gives_dirac_s_potential(dimension, factor):
    k = np.array([0.01, 0.5, 1.0, 7.0])
    integrated = RadialPair.sample(lambda r: 1 / r, dimension).exchange(k)
    assert integrated[1] == pytest.approx(factor * k, rel=1e-6)
    assert np.array(Coulomb(dimension).exchange(k)) == pytest.approx(np.array(integrated), rel=1e-6)


def test_exchange_in_one_dimension_beside_quadrature():
    k, pair = 1.3, yukawa(1)

    def integrand(r):  # of the squared density matrix, 2 sin(kr)/(πr)
        return np.exp(-r / 2) / np.hypot(r, 1) * (2 * k / np.pi * np.sinc(k * r / np.pi)) ** 2

    per_particle = -quad(integrand, 0, 80, limit=400)[0] / 2 / (2 * k / np.pi)
    assert pair.exchange(np.array([k]))[0] == pytest.approx(per_particle, rel=1e-7)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("sampled", [False, True])
def test_an_open_box_has_no_images(dimension, sampled):
    grid, layout = box(dimension, False, points=48, length=16.0)
    r = np.linalg.norm(grid_points(grid.cell, grid.shape) - 7.1, axis=-1)
    density = np.exp(-(r**2) / 2) / (2 * np.pi) ** (dimension / 2)
    pair = RadialPair.sample(lambda r: 1 / r, dimension) if sampled else Coulomb(dimension)
    _, potential = evaluate(Hartree.on(grid, layout, pair), density, layout)
    expected = erf(r / 2**0.5) / r if dimension == 3 else (np.pi / 2) ** 0.5 * i0e(r**2 / 4)
    assert np.abs(potential - expected).max() < 1e-6


def ion_energy(positions, grid, layout):
    ions = Ions(np.array(positions), np.zeros(len(positions), int), (gaussian_nucleus("H", 0.5),))
    smooth = GaussianIons.on(ions, Hartree.on(grid, layout, Coulomb()))
    return Threads(1).run(Ewald.of(smooth, smooth.solve()[0]).energy)[0]


def test_the_madelung_energy_of_a_bcc_lattice():
    grid, layout = box(3, True)
    radius = (3 * grid.volume / 2 / (4 * np.pi)) ** (1 / 3)
    energy = ion_energy([[0.0, 0, 0], [6, 6, 6]], grid, layout)
    assert energy / 2 * radius == pytest.approx(-0.895929256, abs=1e-6)


def test_ions_in_an_open_box_are_point_charges():
    energy = ion_energy([[1.0, 6, 6], [2.5, 6, 6], [11, 6, 6]], *box(3, False))
    assert energy == pytest.approx(1 / 1.5 + 1 / 10 + 1 / 8.5, abs=1e-6)
