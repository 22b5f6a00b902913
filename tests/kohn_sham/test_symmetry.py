"""Symmetry saves k-points and changes nothing else: no jump as it is lost, and no drift."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import spglib
import xarray as xr
from ase import Atoms
from ase.build import bulk, graphene
from ase.calculators.fd import calculate_numerical_stress
from ase.spacegroup import crystal
from ase.units import Bohr, GPa
from command import in_process
from hypothesis import given
from hypothesis import strategies as st
from systems import kohn_sham
from tables import EV_PER_ANGSTROM, GPA, MEV

import stdask
from stdask.input.input_file import load_settings
from stdask.job.run import Observer, solve
from stdask.orbitals.kpoints import lattice_offsets, weighted_points
from stdask.parallel.executor import Threads
from stdask.setup.moving import MovingSetup
from stdask.setup.resolve import resolve
from stdask.system.lattice import lattice_rotations
from stdask.system.symmetry import Symmetry

# The space groups of each crystal system but the triclinic, and its b/a, c/a and angles.
SYSTEMS = [
    (range(3, 16), (1.1, 1.25, 90, 103, 90)),
    (range(16, 75), (1.15, 1.3, 90, 90, 90)),
    (range(75, 143), (1, 1.2, 90, 90, 90)),
    (range(143, 168), (1, 1.5, 90, 90, 120)),
    (range(168, 195), (1, 1.5, 90, 90, 120)),
    (range(195, 231), (1, 1, 90, 90, 90)),
]
LATTICES = [bulk("Al"), bulk("Fe"), bulk("Mg"), bulk("In"), bulk("Bi"), bulk("Al", cubic=True)]


def random_crystal(seed):
    """A random primitive cell of aluminium. The seed also picks the crystal system, in turn."""
    generator, (groups, shape) = np.random.default_rng(seed), SYSTEMS[seed % len(SYSTEMS)]
    while True:
        x, y, z = generator.uniform(0.05, 0.45, 3)
        sites = [(x, y, z), (x, x, x), (x, -x, z), (0, y, 0.25), (1 / 3, 2 / 3, z), (0, 0, z)]
        number, site = int(generator.choice(groups)), sites[generator.integers(len(sites))]
        atoms = crystal(
            "Al", [site], spacegroup=number, cellpar=[4, 4 * shape[0], 4 * shape[1], *shape[2:]]
        )
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            cell, fractions, numbers = spglib.find_primitive(as_cell(atoms))
        scale = (18 * len(numbers) / abs(np.linalg.det(cell))) ** (1 / 3)
        atoms = Atoms(numbers, scaled_positions=fractions, cell=scale * cell, pbc=True)
        if not 2 <= len(atoms) <= 4:
            continue
        if np.sort(atoms.repeat(2).get_all_distances(mic=True)[0])[1] > 2.2:
            return atoms


def as_cell(atoms):
    return atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers


def space_group(atoms):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return spglib.get_symmetry_dataset(as_cell(atoms), 1e-7).number


def shaken(atoms, size, generator):
    """A copy of the atoms, displaced by about `size` ångström, and strained by about `size`."""
    moved, strain = atoms.copy(), generator.uniform(-size, size, (3, 3))
    moved.set_cell(atoms.cell @ (np.eye(3) + (strain + strain.T) / 2), scale_atoms=True)
    moved.positions += generator.uniform(-size, size, (len(atoms), 3))
    return moved


def tables_of(atoms, count):
    return kohn_sham(atoms, "builtin", 3, count, smearing=0.04)


@pytest.mark.parametrize(("seed", "count"), [*((seed, 2) for seed in range(6)), (9, 3), (11, 3)])
def test_energy_forces_and_stress_are_continuous(seed, count):
    atoms, generator = random_crystal(seed), np.random.default_rng(seed)
    perfect = stdask.run(tables_of(atoms, count))
    for size in 10 ** generator.uniform([-7, -5, -4], [-5, -4, -3]):
        tables = tables_of(shaken(atoms, size, generator), count)
        result = stdask.run(tables | {"grid": {"shape": perfect.density.shape}})
        # Each bound is the response of a stiff solid, plus the noise of the loop's tolerance.
        assert abs(result.energy - perfect.energy) * MEV / len(atoms) < 5000 * size + 0.02
        assert np.abs(result.forces - perfect.forces).max() * EV_PER_ANGSTROM < 50 * size + 1e-3
        assert np.abs(np.subtract(result.stress, perfect.stress)).max() * GPA < 1000 * size + 0.01


@pytest.mark.parametrize(("seed", "count"), [(0, 2), (3, 2), (4, 2), (8, 3), (10, 1)])
def test_a_relaxation_keeps_its_space_group(seed, count, tmp_path):
    atoms = random_crystal(seed)
    atoms.write(tmp_path / "a.traj")
    (tmp_path / "a.toml").write_text(
        '[system]\nstructure = "a.traj"\npseudopotentials = "builtin"\n'
        f'[method]\nname = "kohn-sham"\ncutoff = 3\nsmearing = 0.04\nkpoints = {[count] * 3}\n'
        '[relax]\ncell = true\nmax_steps = 4\nmax_force = "1e-3 meV/angstrom"\n'
    )
    in_process("relax", tmp_path / "a.toml", status=3)
    result = xr.open_zarr(tmp_path / "a.zarr")
    cell, positions = np.array(result.cell) * Bohr, result.positions.values * Bohr
    assert np.abs(cell - atoms.cell).max() > 0.01
    assert space_group(Atoms(atoms.numbers, positions, cell=cell, pbc=True)) == space_group(atoms)


def test_a_strain_of_a_millionth_gives_the_stress():
    atoms = bulk("Al", a=4.05)
    method = {"name": "kohn-sham", "cutoff": 8, "kpoints": [2, 2, 2]}
    atoms.calc = stdask.Calculator(system={"pseudopotentials": "builtin"}, method=method)
    numerical = calculate_numerical_stress(atoms, eps=1e-6)
    assert numerical / GPa == pytest.approx(atoms.get_stress() / GPa, abs=0.1)


def test_electrons_may_break_a_symmetry_that_saves_no_k_points():
    """A start with unlike moments, which the input hides by calling them alike."""
    atoms = Atoms("H2", [[0, 0, 0], [3, 0, 0]], cell=[6, 3, 3], pbc=True, magmoms=[1, -1])
    setup = resolve(load_settings(kohn_sham(atoms, "spms", 6, 1, "pbe", spin=True)))
    hidden = replace(setup, fermions=replace(setup.fermions, moments=np.ones(2)))
    up, down = solve(hidden, Threads(1), Observer()).local_moments.values
    assert up > 0.5 > -0.5 > down


def test_a_rounded_file_keeps_its_symmetry():
    exact = bulk("Mg")
    rounded = Atoms("Mg2", exact.positions.round(5), cell=exact.cell.array.round(5), pbc=True)
    for atoms in (exact, rounded):
        setup = resolve(load_settings(kohn_sham(atoms, "spms", 5, 4, "pbe")))
        assert len(setup.method.sampled(setup.fermions).symmetry.rotations) == 24


@pytest.mark.parametrize("seed", range(6))
def test_the_nearest_crystal_has_the_group_exactly(seed):
    atoms = random_crystal(seed).repeat(2)
    near = shaken(atoms, 1e-6, np.random.default_rng(seed))
    cell, fractions = near.cell.array / Bohr, near.get_scaled_positions()
    group = Symmetry.of(cell, fractions, near.numbers, lambda all_of: np.ones(len(all_of), bool))
    exact = Atoms(near.numbers, scaled_positions=group.fractions, cell=group.cell * Bohr, pbc=True)
    assert space_group(exact) == space_group(atoms) != space_group(near)
    assert np.abs(group.fractions - fractions).max() < 1e-5
    forces = group.forces(np.random.default_rng(seed).normal(size=(len(atoms), 3)))
    assert group.forces(forces) == pytest.approx(forces, abs=1e-12)


@given(st.sampled_from(LATTICES), st.integers(1, 4), st.integers(-2, 2), st.integers(0, 99))
def test_the_points_have_the_lattice_s_symmetry_and_are_reduced_by_it(atoms, count, skew, seed):
    cell = [[1, 0, 0], [skew, 1, 0], [0, 1, 1]] @ atoms.cell.array
    mesh, whole = (count,) * 3, [0] * 3
    rotations, offsets = lattice_rotations(cell, 1e-9), lattice_offsets(cell, mesh, whole)
    stars = np.random.default_rng(seed).integers(-count, count + 1, 3) @ rotations.mT

    def means(points):
        return np.array(list(points.values())) @ np.cos(2 * np.pi * np.array([*points]) @ stars.T)

    full = means(weighted_points(mesh, whole, offsets))
    assert np.ptp(full) < 1e-12
    assert means(weighted_points(mesh, whole, offsets, rotations)).mean() == pytest.approx(full[0])


def test_a_strained_cell_keeps_its_offsets_with_its_mesh():
    setup = resolve(load_settings(kohn_sham(graphene(vacuum=4), "spms", 8, (2, 2, 1), "pbe")))
    stretch = np.diag([1.08, 1, 1])
    moved = MovingSetup.of(setup).moved(setup.ions.positions @ stretch, setup.grid.cell @ stretch)
    assert moved.anchor is not setup
    assert moved.current.method.offsets == setup.method.offsets == ((0, 1, 0), (1, 0, 0))
    assert moved.renewed().current.method.offsets != setup.method.offsets
