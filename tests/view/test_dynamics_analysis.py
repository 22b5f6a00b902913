"""Radial distributions and displacements, against closed forms and sums over all pairs."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list

from stdask.view.dynamics.diffusion import MeanSquares, without_dilation
from stdask.view.dynamics.pairs import pair_distribution

PERIODIC = np.ones(3, bool)
SKEWED = np.array([[7.0, 1, 0], [20, 9, 1], [-11, 16, 8]])


def test_an_ideal_gas_has_no_structure_in_a_skewed_cell_that_breathes():
    random, edges = np.random.default_rng(0), np.linspace(0, 9, 4)
    cells = [SKEWED * scale for scale in np.linspace(0.8, 1.3, 40)]
    frames = [(random.uniform(-2, 3, (100, 3)) @ cell, cell) for cell in cells]
    elements = {"A": np.arange(40), "B": np.arange(40, 100)}
    found = pair_distribution(frames, PERIODIC, elements, edges).values
    assert found["A", "B"] == pytest.approx(1, abs=0.03)
    assert found["B", "B"][0] == pytest.approx(59 / 60, abs=0.03)  # An atom is not its own pair.


def test_a_cell_of_one_atom_has_all_shells_of_its_lattice():
    crystal, edges = bulk("Al", a=4.0), np.array([0, 2.7, 2.9, 3.9, 4.1, 4.8, 5.0, 5.6, 5.7])
    cell = np.array([[1, 0, 0], [5, 1, 0], [-3, 7, 1]]) @ crystal.cell.array
    frame = np.array([[31.0, -4, 0.3]]), cell
    [g] = pair_distribution([frame], PERIODIC, {"Al": np.array([0])}, edges).values.values()
    neighbours = g * 4 * np.pi / 3 * np.diff(edges**3) / crystal.get_volume()
    assert neighbours == pytest.approx([0, 12, 0, 6, 0, 24, 0, 12])


@pytest.mark.parametrize("pbc", [(1, 1, 1), (1, 1, 0), (0, 1, 0), (0, 0, 0)])
def test_pairs_are_those_of_ase_s_neighbour_list(pbc):
    random, edges, pbc = np.random.default_rng(1), np.linspace(0, 6.1, 13), np.array(pbc, bool)
    cell = np.array([[3.0, 0, 0], [0 if pbc.sum() == 1 else 4, 3.5, 0], [0, 0, 5]])
    atoms = Atoms("O3H5", random.uniform(-1, 2, (8, 3)) @ cell, cell=cell, pbc=pbc)
    elements = {"O": np.arange(3), "H": np.arange(3, 8)}
    found = pair_distribution([(atoms.positions, cell)], pbc, elements, edges).values
    first, second, distances = neighbor_list("ijd", atoms, edges[-1])
    for (a, b), values in found.items():
        is_pair = np.isin(first, elements[a]) & np.isin(second, elements[b])
        expected = np.histogram(distances[is_pair], edges)[0] / len(elements[a])
        shells = np.diff(edges)
        if pbc.all():
            shells = 4 * np.pi / 3 * np.diff(edges**3) * len(elements[b]) / atoms.get_volume()
        assert values * shells == pytest.approx(expected)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_random_walk_has_its_diffusion_coefficient(dimension):
    random, coefficient, interval = np.random.default_rng(2), 0.3, 2.0
    paths = random.normal(0, np.sqrt(2 * coefficient * interval), (200, 300, dimension)).cumsum(0)
    found = MeanSquares.of(paths + 1e4, interval)
    for lag in (1, 17, 199):
        direct = ((paths[lag:] - paths[:-lag]) ** 2).sum(axis=2).mean()
        assert found.squares[lag] == pytest.approx(direct)
    assert 0.01 < found.error / coefficient < 0.05
    assert found.coefficient == pytest.approx(coefficient, abs=3 * found.error)


def test_neither_flight_nor_vibration_is_diffusion():
    times, directions = np.arange(100.0)[:, None, None], np.eye(3)[None]
    flight = MeanSquares.of(times * directions, 1.0)
    assert flight.squares == pytest.approx(times.ravel() ** 2, abs=1e-8)
    assert flight.coefficient is None
    for period in np.geomspace(5, 1000, 20):
        vibration = 0.5 * np.sin(2 * np.pi * times / period) * directions
        assert MeanSquares.of(vibration, 1.0).coefficient is None


def test_atoms_that_only_follow_a_breathing_cell_have_not_moved():
    cells = SKEWED * (1 + 0.05 * np.sin(np.arange(20)))[:, None, None]
    fractions = np.random.default_rng(3).uniform(-30, 30, (5, 3))
    assert without_dilation(fractions @ cells, cells) == pytest.approx(0, abs=1e-10)
