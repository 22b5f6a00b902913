"""Plane waves apply a potential's part "tau" and its matrix parts, and return the density's."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from ase.build import bulk
from ase.spacegroup import crystal as crystal_of
from ase.units import Hartree
from fragments import errors
from systems import aluminium, kohn_sham, rattled
from toy_terms.kinetic_coupling import KineticCoupling
from toy_terms.shell_penalty import P_SHELL, ShellPenalty

import stdask
from stdask.input.input_file import load_settings
from stdask.job import assemble
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.species import Projector
from stdask.setup.resolve import resolve
from stdask.solvers.kohn_sham import method as any_basis
from stdask.solvers.kohn_sham.plane_waves import box
from stdask.terms.parts import TAU, AtomShell, Potential

SHELL = "shell"
D_SHELL = AtomShell(2, replace(P_SHELL.radial, values=P_SHELL.radial.values * P_SHELL.radial.radii))


def carbide():
    """Two species in a cell without symmetry, with both real and complex orbitals."""
    atoms = rattled(bulk("SiC", "zincblende", 4.4))
    return kohn_sham(atoms, "spms", 7, (2, 3, 1), "pbe", smearing=0.03)


def metal():
    """Ions without projectors."""
    return kohn_sham(rattled(aluminium()), "builtin", 3, (2, 3, 1), smearing=0.03)


class OnePass:
    """A solver with a d shell on the last species, and a fixed V of a few long waves."""

    def __init__(self, tables, more_projectors=()):
        setup = resolve(load_settings(tables))
        ions, self.grid, self.runner = setup.fermions.ions, setup.grid, Threads(1)
        *first, last = ions.species
        species = (*first, replace(last, projectors=(*last.projectors, *more_projectors)))
        shells = [*(None for _ in first), D_SHELL]
        fermions = replace(
            setup.fermions, ions=replace(ions, species=species), projections={SHELL: shells}
        )
        self.solver = replace(setup.method, first=fermions).solver(fermions, self.runner)
        x, y, z = np.ix_(*(2 * np.pi * np.arange(n) / n for n in self.grid.shape))
        self.waves = 0.3 * np.cos(x + 1) * np.sin(y) + 0.2 * np.cos(2 * z - x)

    def potential(self, **parts):
        fields = {"density": self.waves, **parts}.items()
        return Potential({name: Field.from_array(a, Layout.whole(a.shape)) for name, a in fields})

    def solve(self, **parts):
        return self.solver.solve(self.potential(**parts), None, 1e-7, 0.0)

    def part(self, solution, name):
        return self.runner.run(solution.density.parts[name].gathered())[0]

    def levels(self, kpoint, **parts):
        [call] = self.solver.eigenproblems(self.potential(**parts), [kpoint], 8)
        return self.runner.run(call[1])[0]


@pytest.fixture(scope="module")
def crystal():
    return OnePass(carbide())


@pytest.fixture(scope="module")
def local_ions():
    return OnePass(metal())


def test_tau_integrates_to_the_kinetic_energy(local_ions):
    cell = local_ions
    solution = cell.solve(tau=0 * cell.waves)
    potential_energy = np.vdot(cell.part(solution, "density"), cell.waves) * cell.grid.point_volume
    kinetic = solution.energy - solution.diagnostics["entropy_term"] - potential_energy
    assert cell.part(solution, TAU).sum() * cell.grid.point_volume == pytest.approx(
        kinetic, abs=1e-6
    )


@pytest.mark.parametrize("kpoint", [(0, 0, 0), (0.5, 0, 0.5), (0.25, -0.1, 0.3)])
def test_a_constant_v_is_a_change_of_mass(local_ions, kpoint):
    cell = local_ions
    lighter = cell.levels(kpoint, tau=np.full(cell.grid.shape, 0.25))
    assert lighter == pytest.approx(1.25 * cell.levels(kpoint, density=cell.waves / 1.25), abs=1e-5)


@pytest.mark.parametrize("kpoint", [(0, 0, 0), (0.5, 0, 0.5), (0.25, -0.1, 0.3)])
def test_a_varying_v_gives_the_levels_of_the_dense_hamiltonian(local_ions, kpoint):
    cell = local_ions
    v, waves = np.roll(cell.waves, 3, axis=1), cell.solver.diagonaliser.boxes[0].waves(kpoint)
    differences = tuple(np.moveaxis(waves.millers[:, None] - waves.millers, -1, 0))
    local, inverse_mass = (np.fft.fftn(f, norm="forward")[differences] for f in (cell.waves, 1 + v))
    exact = np.linalg.eigvalsh(local + inverse_mass * (waves.vectors @ waves.vectors.T) / 2)
    assert cell.levels(kpoint, tau=v) == pytest.approx(exact[:8], abs=1e-5)


@pytest.mark.parametrize("tables", [carbide, metal])
def test_a_multiple_of_the_unit_matrix_is_one_more_projector_of_the_ion(tables):
    crystal, ion = OnePass(tables()), OnePass(tables(), [Projector(2, -3.0, D_SHELL.radial)])
    matrices = np.tile(-3 * np.eye(5), (len(tables()["system"]["structure"]), 1, 1))
    expected, solution = ion.solve(), crystal.solve(shell=matrices)
    assert abs(expected.energy - crystal.solve().energy) > 1e-3
    assert solution.energy == pytest.approx(expected.energy, abs=1e-9)

    def derivatives(cell, state):
        [piece], stress = cell.solver.forces(state)
        (_, forces), stress = cell.runner.run(piece, stress)
        return np.vstack([forces, stress])

    assert derivatives(crystal, solution.state) == pytest.approx(
        derivatives(ion, expected.state), abs=1e-6
    )


@pytest.mark.parametrize("name", [TAU, SHELL])
def test_a_part_of_the_density_is_the_slope_of_the_band_energy(crystal, name):
    v, volume = crystal.waves, crystal.grid.point_volume
    if name == SHELL:
        matrices = np.random.default_rng(0).normal(size=(2, 5, 5))
        v, volume = matrices + matrices.mT, 1.0
    low, middle, high = (crystal.solve(**{name: factor * v}) for factor in (0.499, 0.5, 0.501))
    slope = (high.energy - low.energy) / 0.002
    assert np.vdot(crystal.part(middle, name), v) * volume == pytest.approx(slope, rel=1e-4)


def test_the_further_parts_go_with_projectors_in_real_space(crystal, monkeypatch):
    parts = {"tau": crystal.waves, "shell": np.ones((2, 5, 5))}
    exact = crystal.solve(**parts)
    monkeypatch.setattr(box, "_SPHERE_POINT_COST", 0)
    assert 0 < abs(crystal.solve(**parts).energy - exact.energy) < 2e-4


def test_the_rounding_correction_knows_the_further_parts(crystal):
    potential = crystal.potential(tau=crystal.waves, shell=np.ones((2, 5, 5)))
    rough, exact = (crystal.solver.solve(potential, None, error, 0.0) for error in (1e-5, 1e-7))
    corrected = rough.energy + crystal.solver.rounding_correction(potential, rough.state)
    assert corrected == pytest.approx(exact.energy, abs=1e-8)


@dataclass(frozen=True, eq=False)
class SpinCoupling(KineticCoupling):
    """E = g ∫ m (τ↑ − τ↓), which gives each spin a mass of its own."""

    def __call__(self, density):
        by_tau = density.spin.map(np.multiply, self.strength)
        by_m = density.parts["spin_tau"].map(np.multiply, self.strength)
        zero = by_m.map(np.zeros_like)
        potential = Potential.of(zero, by_m) | Potential.of(zero, by_tau, name=TAU)
        return density.energy_in(potential, self.grid.point_volume / 2), potential


@dataclass(frozen=True, eq=False)
class SpinPenalty(ShellPenalty):
    """E = U Σ tr n², for the matrix of each spin."""

    def __call__(self, density):
        matrices = [part.map(np.multiply, self.strength) for part in density.named("p_shell")]
        potential = Potential.of(*matrices, name="p_shell")
        return density.energy_in(potential.map(np.divide, 2), 0.0), potential


TOYS = {
    "tau": lambda setup: KineticCoupling(4.0, setup.grid),
    "matrix": lambda setup: ShellPenalty(30.0, setup.ions),
    "spin tau": lambda setup: SpinCoupling(8.0, setup.grid),
    "spin matrix": lambda setup: SpinPenalty(30.0, setup.ions),
}


def add_toys(monkeypatch, *names):
    monkeypatch.setattr(assemble, "_optional_terms", lambda s, *_: [TOYS[n](s) for n in names])


@pytest.mark.parametrize("spin", [False, True])
def test_forces_and_stress_are_the_slope_of_the_energy(spin, monkeypatch):
    add_toys(monkeypatch, *(["spin tau", "spin matrix"] if spin else ["tau", "matrix"]))
    atoms = rattled(bulk("AlSi", "zincblende", 4.8), 0.2)
    system = {"spin": True, "magnetization": 2} if spin else {}
    tables = kohn_sham(atoms, "spms", 5, (1, 3, 1), "pbe", smearing=0.03, **system)
    del tables["system"]["structure"]
    atoms.calc = stdask.Calculator(**tables, scf={"tolerance": 1e-6})
    generator, step = np.random.default_rng(0), 2e-5  # too small to take a wave across the cutoff
    direction, strain = np.outer([3, -3], generator.normal(size=3)), generator.normal(size=(3, 3))

    def energy(x):
        moved = atoms.copy()
        moved.positions += x * direction
        moved.set_cell(atoms.cell @ (np.eye(3) + x * strain), scale_atoms=True)
        return atoms.calc.get_property("free_energy", moved)

    by_strain = np.vdot(atoms.get_stress(voigt=False), strain) * atoms.get_volume()
    work = by_strain - np.vdot(atoms.get_forces(), direction)
    slope = (energy(step) - energy(-step)) / (2 * step)
    assert work == pytest.approx(slope, abs=5e-5 * Hartree)


def test_symmetry_changes_nothing(monkeypatch):
    """A screw axis takes the three atoms into each other, and turns their shells."""
    cell = [4.4, 4.4, 5.0, 90, 90, 120]
    atoms = crystal_of("Al", [(0.26, 0, 1 / 3)], spacegroup=152, cellpar=cell)
    tables = kohn_sham(atoms, "builtin", 3, (3, 3, 2), smearing=0.03)
    tables |= {"grid": {"shape": [18] * 3}, "scf": {"tolerance": 1e-5}}
    add_toys(monkeypatch, "tau", "matrix")
    reduced = stdask.run(tables)
    monkeypatch.setattr(any_basis, "_MOST_SYMMETRIC_ATOMS", 0)
    full = stdask.run(tables)
    assert dict(reduced.summary)["k-points"] != dict(full.summary)["k-points"]
    assert reduced.energy == pytest.approx(full.energy, abs=1e-6)
    assert np.abs(reduced.forces - full.forces).max() < 1e-5
    assert np.abs(np.subtract(reduced.stress, full.stress)).max() < 1e-7


@pytest.mark.parametrize("toy", ["tau", "matrix"])
def test_boxes_agree_with_the_whole_cell_as_they_do_without_further_parts(toy, monkeypatch):
    tables = kohn_sham(rattled(aluminium((5, 1, 1))), "builtin", 3, (2, 1, 2), smearing=0.03)
    tables["scf"] = {"tolerance": 2e-4}
    add_toys(monkeypatch, toy)
    whole = stdask.run(tables)
    tables["method"] |= {"fragment": [14, "inf", "inf"]}
    cut = stdask.run(tables)
    energy, change, forces = errors(cut, whole)
    assert cut.fragments[0] > 1
    assert abs(energy) < 12 and change < 5e-3 and np.sqrt(np.mean(forces**2)) < 0.05
    assert np.abs(np.subtract(cut.stress, whole.stress)).max() < 1e-4
