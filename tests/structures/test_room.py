"""An open box holds the orbitals of its atoms, whatever their element and the given vacuum."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr
from tables import MEV

import stdask
from stdask.input.input_file import load_settings
from stdask.setup.moving import MovingSetup
from stdask.setup.resolve import resolve
from stdask.structures.boxes import room_in
from stdask.structures.load import load_structure

CAESIUM = Atoms("Cs2", [[0, 0, 0], [0, 0, 4.65]])
ARGON = Atoms("Ar", cell=[0, 0, 3.8], pbc=[0, 0, 1])
ROUGH = {"scf": {"tolerance": 3e-3}}  # The energy's error is of the second order in it.


def tables(atoms, basis="plane-waves", method=(), **system):
    method = {"name": "kohn-sham", "basis": basis, "smearing": 0.01, **dict(method)}
    return {"system": {"structure": atoms, "spin": False, **system}, "method": method}


def room(*arguments, **system):
    return room_in(resolve(load_settings(tables(*arguments, **system))).structure).min()


def test_caesium_has_the_energy_of_a_wide_box_by_default():
    default, wide = (
        stdask.run(tables(CAESIUM, "dzp", **keys) | ROUGH) for keys in ({}, {"vacuum": 15})
    )
    assert MEV * abs(default.energy - wide.energy) < 1


def test_a_wire_with_too_little_vacuum_has_the_energy_of_a_wide_box():
    small, wide = (
        stdask.run(tables(ARGON, method={"kpoints": [1, 1, 2]}, boundary="wire", vacuum=vacuum))
        for vacuum in (6, 10)
    )
    assert MEV * abs(small.energy - wide.energy) < 1
    assert "because the electrons reach that far" in str(small.summary)


@pytest.mark.parametrize("basis", ["plane-waves", "dzp"])
@pytest.mark.parametrize("name", ["H2O", "C2H2", "C6H6", "CH3SH", "CCl4"])
def test_an_ordinary_molecule_keeps_its_box(name, basis):
    assert room(molecule(name), basis) == pytest.approx(8)


def test_an_anion_needs_more_room_than_its_atom_and_a_cation_less():
    assert room(Atoms("Cl"), charge=-1) > 11 and room(Atoms("Ar")) < 9
    assert room(Atoms("Na"), charge=1) == pytest.approx(8) and room(Atoms("Mg")) > 11


def test_the_structure_s_cell_is_kept_only_if_it_has_room():
    for vacuum, expected in ((5, 8), (7.5, 7.5)):
        atoms = molecule("H2O", vacuum=vacuum * Bohr)
        assert room(atoms, boundary="open") == pytest.approx(expected)


def test_a_box_that_is_handed_in_stays_as_it_is():
    settings = load_settings(tables(CAESIUM))
    moving = MovingSetup.of(resolve(settings, load_structure(settings.system)))
    assert room_in(moving.structure).min() == pytest.approx(8)
    moved = moving.moved(moving.structure.positions + np.array([0, 0, 5]), moving.structure.cell)
    assert moved.current.grid is moving.current.grid
    assert "atom 2 (Cs) has moved near the edge" in moved.doubts()[0]


def test_atoms_that_move_towards_a_face_get_a_new_box():
    moving = MovingSetup.of(resolve(load_settings(tables(CAESIUM, "dzp"))))
    box, apart = moving.structure, np.outer([-1, 1], [0, 0, 1])
    assert moving.moved(box.positions + apart, box.cell).current.grid is moving.current.grid
    with pytest.warns(stdask.StdaskWarning, match="a new box"):
        moved = moving.moved(box.positions + 4 * apart, box.cell)
    assert room_in(moved.structure).min() == pytest.approx(room_in(box).min())
