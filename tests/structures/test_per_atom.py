import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixBondLength, FixCartesian, FixScaled
from ase.units import Bohr
from loading import load


def test_a_plain_structure_has_no_moments_and_no_fixed_atoms():
    found = load(bulk("Al"))
    assert (found.magnetic_moments, found.fixed, found.fixed_axes) == (None, None, None)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_moments_and_fixed_coordinates_are_repeated_with_their_atoms(tmp_path, boundary):
    atoms = bulk("NiO", "rocksalt", a=4.2)
    atoms.set_initial_magnetic_moments([2, -0.1])
    atoms.set_constraint(FixCartesian(1, [False, False, True]))
    ase.io.write(tmp_path / "a.traj", atoms)
    found = load(tmp_path / "a.traj", repeat=[2, 1, 2], boundary=boundary)
    oxygen = found.numbers == 8
    assert found.magnetic_moments.tolist() == np.where(oxygen, -0.1, 2).tolist()
    assert found.fixed.tolist() == np.outer(oxygen, [False, False, True]).tolist()
    assert found.fixed_axes is None


def test_selective_dynamics_refers_to_the_cell_vectors(tmp_path):
    atoms = bulk("Al").repeat((3, 1, 1))
    atoms.set_constraint([FixAtoms([0]), FixScaled(2, [True, False, False])])
    ase.io.write(tmp_path / "POSCAR", atoms)
    found = load(tmp_path / "POSCAR")
    assert found.fixed.tolist() == [[True] * 3, [False] * 3, [True, False, False]]
    assert found.fixed_axes * Bohr == pytest.approx(atoms.cell.array)


@pytest.mark.parametrize("column", ["initial_magmoms", "magmoms", "magmom"])
def test_moments_in_a_column(tmp_path, column):
    header = f"2\nProperties=species:S:1:pos:R:3:{column}:R:1\n"
    (tmp_path / "a.xyz").write_text(header + "Fe 0 0 0 2.5\nFe 0 0 2 -2.5\n")
    assert load(tmp_path / "a.xyz").magnetic_moments.tolist() == [2.5, -2.5]


def test_moments_that_another_program_has_computed():
    atoms = bulk("Al").repeat((2, 1, 1))
    atoms.calc = SinglePointCalculator(atoms, magmoms=[1, -1])
    assert load(atoms).magnetic_moments.tolist() == [1, -1]


def test_what_cannot_be_carried_is_said():
    atoms = bulk("Al").repeat((2, 1, 1))
    atoms.set_initial_magnetic_moments([[0, 0, -2], [0, 0, 1]])
    assert load(atoms).magnetic_moments.tolist() == [-2, 1]
    atoms.set_initial_magnetic_moments([[0, 0, 2], [0, 1, 0]])
    atoms.set_constraint(FixBondLength(0, 1))
    found = load(atoms)
    assert (found.magnetic_moments, found.fixed) == (None, None)
    assert "not collinear" in found.note
