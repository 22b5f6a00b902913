"""The open axes follow from a structure's vacuum and charge, or the input is refused."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene
from ase.units import Hartree

import stdask
from stdask.input.input_file import load_settings
from stdask.setup.resolve import resolve

INPUTS = Path(__file__).parents[1] / "structures/inputs"


def set_up(atoms, **system):
    tables = {"system": {"structure": atoms, **system}, "method": {"name": "kohn-sham"}}
    return resolve(load_settings(tables))


def test_a_slab_is_opened_along_its_vacuum():
    path = INPUTS / "slab-vacuum-axis/input.toml"
    assert resolve(load_settings(path)).grid.pbc == (False, True, True)
    atoms = ase.io.read(path.with_name("POSCAR"))
    along_c = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell[[1, 2, 0]], pbc=[1, 1, 0])
    method = {"name": "kohn-sham", "basis": "dzp", "cutoff": 6}
    found, expected = (
        stdask.run({"system": {"structure": slab, "boundary": "slab"}, "method": method})
        for slab in (atoms, along_c)
    )
    assert found.energy == pytest.approx(expected.energy, abs=1e-5)
    assert found.work_functions == pytest.approx(expected.work_functions, abs=0.005 / Hartree)


@pytest.mark.parametrize("axis", range(3))
def test_a_wire_is_periodic_along_its_bonds(axis):
    chain = Atoms("Al", cell=np.where(np.arange(3) == axis, 2.5, 12), pbc=True)
    assert set_up(chain, boundary="wire").grid.pbc == tuple(np.arange(3) == axis)


def test_a_wire_is_not_taken_for_a_slab():
    with pytest.raises(stdask.InputError, match="vacuum along a and b"):
        set_up(Atoms("Al", cell=[12, 12, 2.5], pbc=True), boundary="slab")


def test_an_ion_in_a_cell_does_not_feel_its_images():
    result = stdask.run(INPUTS / "charged-molecule-in-cell/input.toml")
    assert result.boundary == "open"
    assert Hartree * result.energy == pytest.approx(-339.824, abs=0.005)


def test_a_charged_sheet_needs_the_input_s_word():
    sheet = graphene(vacuum=6)
    sheet.pbc = True
    with pytest.raises(stdask.InputError, match="grows without limit with its vacuum along c"):
        set_up(sheet, charge=0.1)
    assert set_up(sheet, charge=0.1, boundary="periodic").particles == pytest.approx(7.9)
