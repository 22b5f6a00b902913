"""Each term's forces and stress beside finite differences of its own energy."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from ase import Atoms
from cases import disorder, grid_points
from systems import kohn_sham

from stdask.input.input_file import load_settings
from stdask.job.calculation import Calculation
from stdask.job.observables.forces import forces_and_stress
from stdask.job.start import first_state
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.pseudopotentials.builtin import builtin_species, gaussian_nucleus
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.species import RadialFunction
from stdask.setup.resolve import resolve
from stdask.solvers.interface import Solver
from stdask.system.boundary import open_projector, periodic_projector
from stdask.system.grid import Grid
from stdask.system.pairs import Contact, Coulomb
from stdask.terms.dispersion import Dispersion
from stdask.terms.electric_field import ElectricField
from stdask.terms.ewald import Ewald
from stdask.terms.gaussian_ions import GaussianIons
from stdask.terms.hartree import Hartree
from stdask.terms.local_potential import LocalPotential
from stdask.terms.parts import Density
from stdask.terms.xc.core_correction import CoreCorrected
from stdask.terms.xc.exchange import Exchange
from stdask.terms.xc.functional import functional_named
from stdask.terms.xc.semilocal import Semilocal

SHAPE = (16, 15, 18)
LAYOUT = Layout.regular(SHAPE, (9, 15, 10))
OBLIQUE = Grid(
    np.array([[6, 0.4, -0.3], [1.5, 5.5, 0.2], [-1, 2, 6.5]]), SHAPE, (True,) * 3, np.zeros(3)
)
OPEN = Grid(np.diag([6.0, 5.8, 6.6]), SHAPE, (False,) * 3, np.full(3, -0.5))
SLAB = Grid(
    OBLIQUE.cell * [[1, 1, 0], [1, 1, 0], [0, 0, 1]], SHAPE, (True, True, False), np.zeros(3)
)
WIRE = replace(OPEN, pbc=(False, True, False))
POSITIONS = np.array([[0.3, 1.2, 0.9], [2.9, 2.4, 3.1], [3.6, 4.1, 4.4]])


@pytest.fixture(scope="module")
def species():
    radii = np.linspace(0, 2.5, 251)
    core = RadialFunction(radii, 0.3 * (1 - (radii / 2.5) ** 2) ** 8)
    return replace(builtin_species("Al"), core_density=core), gaussian_nucleus("H", 0.5)


def term_named(name, species, grid, positions):
    ions = Ions(positions, np.array([0, 1, 0]), species)
    hartree = Hartree.on(grid, LAYOUT, Coulomb())
    smooth = GaussianIons.on(ions, hartree)
    energy, potential = smooth.solve()
    match name:
        case "ewald":
            return Ewald.of(smooth, energy)
        case "local":
            return LocalPotential.of(smooth, potential)
        case "hartree":
            return hartree
        case "field":
            field = np.full(3, 0.05) @ open_projector(grid.cell, grid.pbc)
            return ElectricField.on(field, ions, 8, grid, LAYOUT)
        case "d3":
            return Dispersion.of("pbe", ions, grid)
        case "contact":
            return CoreCorrected.of(Exchange.on(grid, Contact(3, 0.7), 1e-6), ions, grid, LAYOUT)
        case "floored pbe":
            return Semilocal(grid, functional_named("pbe"), floor=8 / OBLIQUE.volume)
    return CoreCorrected.of(Semilocal(grid, functional_named(name)), ions, grid, LAYOUT)


def density_on(grid, spins):
    """The same charge on each point, whatever the cell."""
    parts = (8 + disorder(SHAPE, seed=1, amplitude=1.5), 1 + disorder(SHAPE, seed=2, amplitude=1))
    return Density.of(*(Field.from_array(part / grid.volume, LAYOUT) for part in parts[:spins]))


def energy_of(name, species, grid, positions, spins):
    energy, _ = term_named(name, species, grid, positions)(density_on(grid, spins))
    return Threads(1).run(energy)[0]


def test_the_functional_sees_the_cores_of_the_ions_that_have_one(species):
    distances = np.linalg.norm(
        grid_points(OPEN.cell, SHAPE)[..., None, :] + OPEN.origin - POSITIONS[[0, 2]], axis=-1
    )
    cores = Field.from_array(species[0].core_density(distances).sum(axis=-1), LAYOUT)
    n, m = density_on(OPEN, 2).named()
    expected, _ = Semilocal(OPEN, functional_named("pbe"))(Density.of(n.map(np.add, cores), m))
    energy = energy_of("pbe", species, OPEN, POSITIONS, 2)
    assert energy == pytest.approx(Threads(1).run(expected)[0], abs=1e-7)


def slope(f, step):
    """A central difference of fourth order, whose step can span many entries of a table."""
    return (8 * (f(step) - f(-step)) - f(2 * step) + f(-2 * step)) / (12 * step)


def force_and_slope(name, spins, grid, species, step):
    """The force along a random direction, and minus the energy's slope along it."""
    pieces = term_named(name, species, grid, POSITIONS).derivatives(density_on(grid, spins)).forces
    forces = np.zeros((3, 3))
    for atoms, on_them in Threads(1).run(*pieces):
        np.add.at(forces, atoms, on_them)
    direction = np.random.default_rng(0).normal(size=(3, 3))
    expected = -slope(
        lambda x: energy_of(name, species, grid, POSITIONS + x * direction, spins), step
    )
    return np.vdot(forces, direction), expected


@pytest.mark.parametrize("grid", [OBLIQUE, OPEN], ids=["oblique", "open"])
@pytest.mark.parametrize(("name", "spins"), [("ewald", 1), ("local", 2), ("lda", 1), ("pbe", 2)])
def test_forces_are_the_slope_of_the_energy(name, spins, grid, species):
    force, expected = force_and_slope(name, spins, grid, species, 0.03)
    assert abs(expected) > 1e-3 and force == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("grid", [SLAB, WIRE], ids=["slab", "wire"])
@pytest.mark.parametrize("name", ["ewald", "local", "field"])
def test_forces_across_open_axes_are_the_slope_of_the_energy(name, grid, species):
    force, expected = force_and_slope(name, 1, grid, species, 0.05)
    assert abs(expected) > 1e-3 and force == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("grid", [OBLIQUE, OPEN, SLAB, WIRE], ids=lambda grid: grid.boundary)
def test_dispersion_s_forces_are_the_slope_of_its_energy(grid, species):
    force, expected = force_and_slope("d3", 1, grid, species, 0.003)
    assert abs(expected) > 1e-4 and force == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "spins"),
    [
        ("ewald", 1),
        ("local", 1),
        ("hartree", 2),
        ("lda", 2),
        ("pbe", 1),
        ("pbe", 2),
        ("floored pbe", 1),
        ("floored pbe", 2),
        ("contact", 2),
        ("d3", 1),
    ],
)
@pytest.mark.parametrize("first", [OBLIQUE, SLAB, WIRE], ids=lambda grid: grid.boundary)
def test_the_stress_is_the_slope_of_the_energy(name, spins, first, species):
    term = term_named(name, species, first, POSITIONS)
    [stress] = Threads(1).run(total(term.derivatives(density_on(first, spins)).stress))
    along = periodic_projector(first.cell, first.pbc)
    strain = along @ np.random.default_rng(0).normal(size=(3, 3)) @ along

    def strained(x):
        matrix = np.eye(3) + x * strain
        grid = replace(first, cell=first.cell @ matrix, origin=first.origin @ matrix)
        return energy_of(name, species, grid, POSITIONS @ matrix, spins) / first.volume

    assert np.vdot(stress, strain) == pytest.approx(slope(strained, 0.01), abs=2e-7)


class ThomasFermi(Solver):
    """The one method of the paper whose density is variational, so that it has forces."""

    def __init__(self, solver):
        self.solver = solver

    def solve(self, potential, *rest):
        solution, grid = self.solver.solve(potential, *rest), self.solver.grid
        [product] = Threads(1).run(solution.density.energy_in(potential, grid.point_volume))
        self.pressure = 2 / 3 * (solution.energy - product) / grid.volume
        return solution

    def forces(self, state):
        return [], Lazy.holding(-self.pressure * np.eye(3))


def solved(setup, iterations):
    calculation = Calculation.of(setup, Layout.whole(SHAPE), Threads(1))
    problem = replace(calculation.problem, solver=ThomasFermi(calculation.problem.solver))
    calculation = replace(calculation, problem=problem)
    start = first_state(setup, None, calculation.layout, calculation.executor)
    *_, last = islice(calculation.iterations(start), iterations)
    return calculation, last


@pytest.mark.parametrize(("iterations", "strained"), [(30, 0.2), (1, 0.0)])
def test_a_calculation_s_forces_and_stress_are_the_slope_of_its_energy(iterations, strained):
    """The first input is the free atoms' density, for which the residual's correction is exact."""
    atoms = Atoms("Al2", [[0, 0, 0], [1.7, 1.2, 1.0]], cell=0.55 * OBLIQUE.cell, pbc=True)
    tables = {"grid": {"shape": SHAPE}, "method": {"name": "tf"}, "interaction": {"xc": "none"}}
    setup = resolve(load_settings({"system": {"structure": atoms}, **tables}))
    rng = np.random.default_rng(0)
    direction, strain = np.outer([1, -1], rng.normal(size=3)), strained * rng.normal(size=(3, 3))

    def energy(x):
        matrix, positions = np.eye(3) + x * strain, setup.ions.positions + x * direction
        moved = setup.moved(positions @ matrix, setup.grid.cell @ matrix)
        return solved(moved, iterations)[1].record.energy

    forces, stress = forces_and_stress(*solved(setup, iterations))
    work = np.vdot(stress, strain) * setup.grid.volume - np.vdot(forces, direction)
    assert abs(work) > 0.01
    assert work == pytest.approx(slope(energy, 0.02), abs=5e-5)


def test_the_forces_cancel_before_their_mean_is_removed():
    """The atoms are unlike, for a centre of inversion would cancel each term's forces by itself."""
    atoms = Atoms("AlP", [[0, 0, 0], [1.7, 1.2, 1.0]], cell=0.65 * OBLIQUE.cell, pbc=True)
    tables = kohn_sham(atoms, "spms", 5, 1, "pbe") | {"grid": {"shape": [24] * 3}}
    setup = resolve(load_settings(tables | {"scf": {"tolerance": 1e-7}}))
    calculation = Calculation.of(setup, Layout.whole(setup.grid.shape), Threads(1))
    states = calculation.iterations(first_state(setup, None, calculation.layout, Threads(1)))
    last = next(state for state in islice(states, 40) if state.record.converged)

    pieces = {
        term.name: term.derivatives(last.density).forces for term in calculation.problem.terms
    }
    pieces["projectors"], _ = calculation.problem.solver.forces(last.state.solver)
    nonempty = filter(None, pieces.values())
    net = [sum(on.sum(axis=0) for _, on in calculation.executor.run(*part)) for part in nonempty]
    # The local potentials, the cores and the projectors each pull on the pair as a whole.
    assert sum(np.abs(force).max() > 1e-3 for force in net) == 3
    assert np.abs(sum(net)).max() < 5e-5


@pytest.mark.parametrize("grid", [OBLIQUE, SLAB, WIRE], ids=lambda grid: grid.boundary)
def test_a_kernel_s_stress_is_the_same_a_few_planes_at_a_time(grid, species, monkeypatch):
    def stress():
        term = term_named("hartree", species, grid, POSITIONS)
        return Threads(1).run(total(term.derivatives(density_on(grid, 1)).stress))[0]

    at_once = stress()
    monkeypatch.setattr("stdask.terms.kernel_stress._SLAB_POINTS", 500)
    assert stress() == pytest.approx(at_once, abs=1e-14)
