"""The solvent's term beside closed forms, and beside finite differences of its own energy."""

from dataclasses import replace

import numpy as np
import pytest
from cases import disorder, grid_points
from scipy.integrate import quad
from scipy.special import erf

from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import total
from stdask.pseudopotentials.builtin import gaussian_nucleus
from stdask.pseudopotentials.ions import Ions
from stdask.system.boundary import periodic_projector
from stdask.system.grid import Grid
from stdask.terms.parts import Density
from stdask.terms.solvent.model import SOFTNESS, WATER, Solvent
from stdask.terms.solvent.solvation import Solvation

SPECIES = gaussian_nucleus("H", 0.3), gaussian_nucleus("He", 0.3)
POSITIONS = np.array([[5.3, 5.4, 5.4], [7.1, 5.8, 6.0]])
SHAPE = (30, 27, 27)
OPEN = Grid(np.diag([11.9, 10.7, 10.7]), SHAPE, (False,) * 3, np.zeros(3))
GRIDS = [
    OPEN,
    replace(OPEN, pbc=(False, True, False), cell=np.diag([11.9, 7.0, 10.7])),
    replace(
        OPEN, pbc=(True, True, False), cell=np.array([[8.4, 0.5, 0], [2, 7.3, 0], [0, 0, 11.4]])
    ),
    replace(OPEN, pbc=(True,) * 3, cell=np.array([[7, 0.5, 1], [1, 6.5, 0], [-1, 0, 6.6]])),
]
# The surface's part is made as large as the electrostatic one.
SOAP = replace(WATER, tension=2e-4)
DIRECTION, STRAIN = np.split(np.random.default_rng(0).normal(size=(5, 3)), [2])


def solvation(solvent, grid, positions, dtype=float, chunks=1):
    ions, runner = Ions(positions, np.arange(len(positions)), SPECIES), Threads(1)
    layout = Layout.regular(grid.shape, (grid.shape[0] // chunks, *grid.shape[1:]))
    term = Solvation.of(solvent, ions, grid, layout, 1e-13, np.dtype(dtype), runner)
    runner.run(keep=term.constants)
    return term


def on(term, values):
    return Density.of(Field.from_array(values, term.ions.layout.scaled_to(values.shape)))


def energy_of(term, values):
    return Threads(1).run(term(on(term, values))[0])[0]


def share(distance, radius):
    return (1 + erf((distance - radius) / SOFTNESS)) / 2


def electrons(grid):
    """The same charge on each point, whatever the cell. It reaches into the solvent."""
    distances = np.linalg.norm(grid_points(OPEN.cell, SHAPE) - [6.6, 5.5, 5], axis=-1)
    cloud = np.exp(-(distances**2) / 3) * (1 + disorder(SHAPE))
    return 3 * cloud / cloud.sum() / grid.point_volume


def slope(f, step):
    return (8 * (f(step) - f(-step)) - f(2 * step) + f(-2 * step)) / (12 * step)


@pytest.mark.parametrize(("permittivity", "radius"), [(78.36, 3.9), (2.0, 3.2), (1000, 4.0)])
def test_a_gaussian_ion_in_a_sphere_has_borns_energy(permittivity, radius):
    """A soft edge gives ½ ∫ (1/ε − 1) q²/r² dr, which for a sharp one is ½ (1/ε − 1) q²/R."""
    grid = Grid(14 * np.eye(3), (40,) * 3, (False,) * 3, np.full(3, -7.1))
    solvent = Solvent.of(permittivity, {"H": radius})
    term = solvation(solvent, grid, np.zeros((1, 3)), np.float32)

    def integrand(r):
        return (1 / (1 + (permittivity - 1) * share(r, radius)) - 1) / r**2 / 2

    expected = quad(integrand, 0.3, 10)[0] + quad(integrand, 10, np.inf)[0]
    assert energy_of(term, np.zeros(grid.shape)) == pytest.approx(expected, rel=2e-4)


def test_a_dipole_in_a_weak_dielectric_has_the_energy_of_its_field():
    """To first order in ε − 1 it is −(ε − 1)/8π ∫ h |∇φ|², and ⟨|∇φ|²⟩ = 2p²/r⁶ on a sphere."""
    grid = Grid(14 * np.eye(3), (48,) * 3, (False,) * 3, np.full(3, -7.0))
    points = grid_points(grid.cell, grid.shape) - 7
    cloud = np.exp(-2 * (points**2).sum(axis=-1)) * (2 / np.pi) ** 1.5 * (1 + 0.8 * points[..., 0])
    term = solvation(Solvent.of(1.001, {"H": 4.0}), grid, np.zeros((1, 3)))
    expected = -1e-3 * 0.2**2 * quad(lambda r: share(r, 4.0) / r**4, 1, 200, points=[4, 8])[0]
    assert energy_of(term, cloud) == pytest.approx(expected, rel=2e-3)


def test_the_cavity_of_one_atom_has_the_area_of_its_sphere():
    term = solvation(Solvent(1.0, 1.0, given_radii={"H": 2.8}), OPEN, np.full((1, 3), 5.3))
    area = 4 * np.pi * (2.8**2 + SOFTNESS**2 / 2)
    assert energy_of(term, electrons(OPEN)) == pytest.approx(area, rel=3e-3)


@pytest.fixture(scope="module", params=GRIDS, ids=lambda grid: grid.boundary)
def solved(request):
    """A grid, and the solvent's potential, forces and uncomputed stress on it."""
    grid = request.param
    term, forces = solvation(SOAP, grid, POSITIONS, chunks=2), np.zeros((2, 3))
    parts = term.derivatives(on(term, electrons(grid)))
    potential, *pieces = Threads(2).run(parts.potential.total.gathered(), *parts.forces)
    for atoms, on_them in pieces:
        np.add.at(forces, atoms, on_them)
    return grid, potential, forces, parts.stress


def test_the_potential_is_the_slope_of_the_energy(solved):
    grid, potential, _, _ = solved
    density = electrons(grid)
    change = density * disorder(SHAPE, seed=3)
    change -= density * change.sum() / density.sum()
    above = energy_of(solvation(SOAP, grid, POSITIONS), density + change)
    below = energy_of(solvation(SOAP, grid, POSITIONS), density - change)
    expected = np.vdot(potential, change) * grid.point_volume
    assert abs(expected) > 1e-4 and (above - below) / 2 == pytest.approx(expected, rel=1e-4)


def test_the_forces_are_the_slope_of_the_energy(solved):
    def moved(x):
        return energy_of(solvation(SOAP, grid, POSITIONS + x * DIRECTION), electrons(grid))

    grid, _, forces, _ = solved
    expected = -slope(moved, 0.04)
    assert abs(expected) > 1e-3 and np.vdot(forces, DIRECTION) == pytest.approx(expected, abs=1e-5)


def test_the_stress_along_periodic_axes_is_the_slope_of_the_energy(solved):
    def strained(x):
        matrix = np.eye(3) + x * strain
        deformed = replace(grid, cell=grid.cell @ matrix)
        return energy_of(solvation(SOAP, deformed, POSITIONS @ matrix), electrons(deformed))

    grid, _, _, pieces = solved
    if any(grid.pbc):
        along = periodic_projector(grid.cell, grid.pbc)
        strain = along @ STRAIN @ along
        [stress] = Threads(1).run(total(pieces))
        virial, expected = np.vdot(stress, strain) * grid.volume, slope(strained, 0.005)
        assert abs(expected) > 1e-3 and virial == pytest.approx(expected, abs=1e-4)


def test_a_solve_that_starts_from_the_last_one_ends_at_the_same_answer():
    term, density = solvation(WATER, OPEN, POSITIONS, np.float32), electrons(OPEN)
    energy_of(term, np.roll(density, 1, axis=0))
    energies = [energy_of(term, density) for _ in range(4)]
    fresh = energy_of(solvation(WATER, OPEN, POSITIONS), density)
    assert energies[-1] == pytest.approx(fresh, abs=1e-6)
    assert energies[0] == pytest.approx(energies[-1], rel=0.01)
