"""Atomic orbitals apply a potential's part "tau" and its matrix parts, and give the density's."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr, GPa, Hartree
from cut_and_whole import errors, tables
from level_cases import dos_distance
from systems import rattled
from tables import EV_PER_ANGSTROM, MEV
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
from stdask.solvers.kohn_sham.atomic_orbitals import choice
from stdask.terms.parts import SPIN, TAU, AtomShell, Potential

D_SHELL = AtomShell(2, replace(P_SHELL.radial, values=P_SHELL.radial.values * P_SHELL.radial.radii))
S_SHELL = AtomShell(0, replace(P_SHELL.radial, values=(1 - P_SHELL.radial.radii / 4) ** 4))
# Two parts, of which one has shells of two sizes, and the other leaves a species out.
SHELLS = {"first": {"Si": S_SHELL, "C": D_SHELL}, "second": {"C": S_SHELL}}
STRENGTHS = {"first": 0.8, "second": -0.5}
BACK_ENDS = {
    "whole": {"kpoints": [2, 3, 1]},
    "boxes": {"kpoints": [1, 1, 1], "fragment": [6, inf, inf], "halo": 4},
    "clusters": {"kpoints": [1, 1, 1], "fragment": [6, inf, inf], "halo": 4},
}


class FixedCell:
    """A solver for silicon carbide, whose V is a few long waves."""

    def __init__(self, back_end, projectors=False, system=()):
        atoms = rattled(bulk("SiC", "zincblende", 4.4).repeat((1 + (back_end != "whole"), 1, 1)))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(choice, "is_organic", lambda _: back_end == "clusters")
            setup = resolve(load_settings(tables(atoms, system, cutoff=8, **BACK_ENDS[back_end])))
        ions, self.grid, self.runner = setup.ions, setup.grid, Threads(1)
        if projectors:
            species = tuple(map(with_projectors, ions.species))
            fermions = replace(setup.fermions, ions=replace(ions, species=species))
        else:
            shells = {name: [SHELLS[name].get(s.symbol) for s in ions.species] for name in SHELLS}
            fermions = replace(setup.fermions, projections=shells)
        self.solver = replace(setup.method, first=fermions).solver(fermions, self.runner)
        x, y, z = 2 * np.pi * (np.indices(self.grid.shape).T / self.grid.shape).T
        self.waves = 0.3 * np.cos(x + 1) * np.sin(y) + 0.2 * np.cos(2 * z - x)
        self.diagonals = {
            name: STRENGTHS[name] * np.tile(np.eye(size), (len(ions), 1, 1))
            for name, size in (("first", 5), ("second", 1))
        }

    def potential(self, **parts):
        arrays = {"density": self.waves, **parts}.items()
        return Potential({name: Field.from_array(a, Layout.whole(a.shape)) for name, a in arrays})

    def solve(self, state=None, **parts):
        return self.solver.solve(self.potential(**parts), state, 1e-7, 0.0)

    def part(self, solution, name):
        return self.runner.run(solution.density.parts[name].gathered())[0]

    def derivatives(self, solution):
        calls, stress = self.solver.forces(solution.state)
        *pieces, stress = self.runner.run(*calls, stress)
        forces = np.zeros((len(self.solver.fermions.ions), 3))
        for atoms, values in pieces:
            np.add.at(forces, atoms, values)
        return forces, stress


def with_projectors(species):
    more = [
        Projector(shell.angular_momentum, STRENGTHS[name], shell.radial)
        for name in SHELLS
        if (shell := SHELLS[name].get(species.symbol))
    ]
    return replace(species, projectors=(*species.projectors, *more))


@pytest.fixture(scope="module", params=BACK_ENDS)
def back_end(request):
    return request.param


@pytest.fixture(scope="module")
def cell(back_end):
    cell = FixedCell(back_end)
    kind = {"whole": "AtomicOrbitalSolver", "boxes": "BoxSolver", "clusters": "ClusterSolver"}
    assert type(cell.solver).__name__ == kind[back_end]
    return cell


def test_a_fixed_diagonal_matrix_is_a_projector_of_the_pseudopotential(cell, back_end):
    reference = FixedCell(back_end, projectors=True)
    expected, solution = reference.solve(), cell.solve(**cell.diagonals)
    assert solution.energy == pytest.approx(expected.energy, abs=1e-5)
    for found, wanted in zip(
        (cell.part(solution, "density"), *cell.derivatives(solution)),
        (reference.part(expected, "density"), *reference.derivatives(expected)),
        strict=True,
    ):
        assert np.abs(found - wanted).max() < 1e-4 * np.abs(wanted).max()


def test_a_whole_cell_that_expects_forces_gives_the_same_density_and_derivatives():
    cell, results = FixedCell("whole"), []
    for expects_forces in (False, True):
        cell.solver.expects_forces = expects_forces
        solution = cell.solve(tau=cell.waves / 3, **cell.diagonals)
        parts = (cell.part(solution, name) for name in ("density", TAU))
        results.append((*parts, *cell.derivatives(solution)))
    for wanted, found in zip(*results, strict=True):
        assert np.abs(found - wanted).max() < 1e-12 * np.abs(wanted).max()


def test_a_later_pass_follows_a_change_of_the_further_parts(cell):
    zeros = {name: 0 * part for name, part in cell.diagonals.items()}
    first = cell.solve(tau=0 * cell.waves, **zeros)
    parts = {TAU: cell.waves / 3, **cell.diagonals}
    fresh, later = cell.solve(**parts), cell.solve(first.state, **parts)
    assert later.energy == pytest.approx(fresh.energy, abs=1e-4)
    assert abs(first.energy - fresh.energy) > 0.01


def test_each_spin_feels_its_own_parts(cell, back_end):
    polarised = FixedCell(back_end, system={"spin": True, "magnetization": 0})
    zeros = {"density": 0 * cell.waves}
    parts = {TAU: cell.waves / 3, **cell.diagonals}
    companions = {SPIN + name: -0.5 * part for name, part in (zeros | parts).items()}
    solution = polarised.solve(**parts, **companions)
    down = cell.solve(**{name: 1.5 * part for name, part in parts.items()})
    for name in parts:
        found = polarised.part(solution, name) - polarised.part(solution, SPIN + name)
        wanted = cell.part(down, name)
        assert np.abs(found - wanted).max() < 1e-3 * np.abs(wanted).max()


@pytest.fixture(scope="module")
def whole():
    return FixedCell("whole")


@pytest.mark.parametrize("name", [TAU, "first", "second"])
def test_each_part_of_the_density_is_the_slope_of_the_band_energy(whole, name):
    parts = {TAU: whole.waves / 3, **whole.diagonals}
    step = 1e-4 * np.random.default_rng(0).normal(size=parts[name].shape)
    step = step * 100 if name == TAU else step + step.mT
    above, below = (whole.solve(**parts | {name: parts[name] + s}).energy for s in (step, -step))
    weight = whole.grid.point_volume if name == TAU else 1
    expected = weight * np.vdot(whole.part(whole.solve(**parts), name), step)
    assert (above - below) / 2 == pytest.approx(expected, rel=1e-3)


def test_bands_anywhere_feel_the_further_parts(whole):
    parts = {TAU: whole.waves / 3, **whole.diagonals}
    [levels] = whole.solve(**parts).state.spectrum.sets
    [call] = whole.solver.eigenproblems(whole.potential(**parts), levels.kpoints[-1:], 8)
    assert whole.runner.run(call[1])[0][:8] == pytest.approx(levels.energies[-1, :8], abs=1e-5)


def test_a_matrix_part_without_shells_is_refused(cell):
    with pytest.raises(ValueError, match='no shells for the part "third"'):
        cell.solve(third=cell.diagonals["second"])


@pytest.fixture
def toy_terms(monkeypatch):
    usual = assemble._exchange_correlation

    def with_toys(setup, layout):
        toys = KineticCoupling(1.5, setup.grid), ShellPenalty(2.0, setup.ions)
        return [*usual(setup, layout), *toys]

    monkeypatch.setattr(assemble, "_exchange_correlation", with_toys)


def stress_error(result, reference):
    return np.abs(np.subtract(result.stress, reference.stress)).max() * Hartree / Bohr**3 / GPa


@pytest.mark.all_cores
def test_forces_and_stress_are_the_slopes_of_the_energy(toy_terms):
    atoms = rattled(bulk("SiC", "zincblende", 4.4))
    given = tables(atoms, cutoff=8, kpoints=[1, 1, 1], smearing=0.03)
    atoms.calc = stdask.Calculator(method=given["method"], scf={"tolerance": 1e-6})
    forces, stress = atoms.get_forces(), atoms.get_stress(voigt=False)
    cell, positions = atoms.cell.array.copy(), atoms.positions.copy()

    def energy(shift, strain):
        atoms.cell = cell @ (np.eye(3) + strain)
        atoms.positions = (positions + shift) @ (np.eye(3) + strain)
        return atoms.get_potential_energy(force_consistent=True)

    shift = 1e-3 * np.array([[0, 0, 0], [0.6, -0.5, 0.6]])
    slope = (energy(shift, 0) - energy(-shift, 0)) / 2
    assert slope == pytest.approx(-np.vdot(forces, shift), abs=1e-3 * 2e-3)
    strain = 2e-4 * np.array([[1, 0.5, -0.3], [0.5, 0.4, 0.7], [-0.3, 0.7, -0.2]])
    near, far = (energy(0, n * strain) - energy(0, -n * strain) for n in (1, 2))
    slope = (8 * near - far) / 12 / np.linalg.det(cell)  # of fourth order
    assert slope == pytest.approx(np.vdot(stress, strain), abs=2e-4 * 0.1 * GPa)


def test_symmetry_only_saves_kpoints(toy_terms, monkeypatch):
    atoms = bulk("Si")
    atoms.positions[1] += 0.05  # along the bond, which leaves twelve rotations
    reduced = stdask.run(given := tables(atoms, kpoints=[3, 3, 3]))
    monkeypatch.setattr(any_basis, "_MOST_SYMMETRIC_ATOMS", 0)
    plain = stdask.run(given)
    assert "14 distinct" in str(plain.summary) and "14 distinct" not in str(reduced.summary)
    energy, forces = errors(reduced, plain)
    assert energy < 0.1 and forces < 1e-3 and stress_error(reduced, plain) < 0.03


def test_a_twisted_box_of_three_cells_is_one_cell_with_six_kpoints(toy_terms):
    lattice = [[4, 0, 0], [0.3, 2.9, 0], [0, 0.2, 3]]
    atoms = rattled(Atoms("Al2", [[0, 0, 0], [2, 1.4, 1.5]], cell=lattice, pbc=True), 0.1)

    def run(copies, **keys):
        system = {"spin": True, "magnetization": copies}
        given = tables(atoms.repeat((copies, 1, 1)), system, cutoff=6, smearing=0.03, **keys)
        return stdask.run(given | {"grid": {"shape": [12 * copies, 9, 9]}})

    cut = run(2, fragment=[7.6, inf, inf], halo=7.4, kpoints=[1, 1, 1])
    whole = run(1, kpoints=[6, 1, 1])
    forces = cut.forces.values[:2] - (whole.forces - whole.forces.mean("atom")).values
    assert dos_distance(cut, whole, variable="pdos") < 5e-3
    assert MEV * abs(cut.energy / 2 - whole.energy) < 0.5
    assert EV_PER_ANGSTROM * np.abs(forces).max() < 5e-3 and stress_error(cut, whole) < 0.05


def test_clusters_with_a_halo_of_images_stand_in_for_kpoints(toy_terms):
    positions = [[0, 0, 0], [0.5, 0.4, 0.4], [2.7, 1.5, 1.2], [2.9, 2.2, 1.4]]
    atoms = Atoms("H4", positions, cell=[[5.2, 0, 0], [0.6, 3.0, 0], [0.3, 0.5, 3.1]], pbc=True)
    cut = stdask.run(tables(atoms, fragment=5, halo=12, smearing=0.01))
    whole = stdask.run(tables(atoms, kpoints=[3, 4, 4], smearing=0.01))
    energy, forces = errors(cut, whole)
    assert "clusters" in str(cut.summary)
    assert energy < 0.5 and forces < 0.015 and stress_error(cut, whole) < 0.1


def test_clusters_that_hold_the_whole_molecule_make_no_error(toy_terms):
    atoms = rattled(molecule("SiH2_s3B1d"), 0.05)
    atoms.cell, atoms.pbc = [14, 14, 14], True
    atoms.center()
    system, keys = (
        {"spin": True, "magnetization": 2},
        {"smearing": 0.002, "kpoints": [1, 1, 1], "cutoff": 8},
    )
    cut = stdask.run(tables(atoms, system, fragment=[13, 13, inf], halo=9, **keys))
    whole = stdask.run(tables(atoms, system, **keys))
    energy, forces = errors(cut, whole)
    assert cut.fragments == [2, 2, 1] and "clusters" in str(cut.summary)
    assert energy < 0.5 and forces < 3e-3
    assert cut.stress == pytest.approx(
        np.array(whole.stress), abs=0.02 * np.abs(whole.stress).max()
    )
