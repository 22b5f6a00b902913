"""A uniform electric field."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100
from ase.units import Bohr, Hartree
from systems import kohn_sham

import stdask
from stdask.input.input_file import load_settings
from stdask.setup.resolve import resolve

MODEL = {"structure": None, "boundary": None, "cell": [9], "particles": 2}


def in_field(source, field):
    return stdask.run(source | {"system": source["system"] | {"electric_field": list(field)}})


@pytest.mark.parametrize("basis", ["plane-waves", "dzp"])
def test_an_ion_is_pulled_by_its_charge_and_its_energy_falls_by_its_dipole(basis):
    atoms = Atoms("AlSi", [[1, 2, 3], [2.5, 3.2, 4.4]])
    source = kohn_sham(atoms, "spms", 7, charge=1, vacuum=7, spin=False, xc="pbe")
    source["method"]["basis"] = basis
    field = np.array([2e-3, -1e-3, 3e-3])
    weak, strong = in_field(source, field / 2), in_field(source, field)
    assert strong.forces.sum("atom").values == pytest.approx(field, abs=2e-4)
    mean = np.add(weak.dipole, strong.dipole) / 2
    assert strong.energy - weak.energy == pytest.approx(-mean @ field / 2, abs=3e-6)
    assert np.subtract(strong.dipole, weak.dipole) @ field > 1e-4


def test_a_metal_slab_screens_the_field_and_keeps_only_its_symmetry():
    atoms = fcc100("Al", (1, 1, 3), a=4.05)
    source = kohn_sham(atoms, "builtin", 4, (3, 3, 1), smearing=0.03, boundary="slab")
    result = in_field(source, [0, 0, "2 V/nm"])
    field, area = 0.2 * Bohr / Hartree, np.prod(atoms.cell.lengths()[:2] / Bohr)
    # A conductor's dipole is F A d/4π, where d lies between its image planes.
    between_images = 4 * np.pi * result.dipole[2] / (field * area)
    beyond = (between_images - np.ptp(atoms.positions[:, 2]) / Bohr) / 2
    assert 2.5 < beyond < 4
    potential = result.potential.mean(["x", "y"]).values
    assert potential[-3] - potential[2] > 0.5 * field * 2 * (12 - beyond)


def test_a_field_that_empties_the_metal_into_the_vacuum_warns():
    source = kohn_sham(fcc100("Al", (1, 1, 1), a=4.05), "builtin", 3, (2, 2, 1), boundary="slab")
    with pytest.warns(stdask.StdaskWarning, match="the field pulls electrons into the vacuum"):
        in_field(source | {"scf": {"tolerance": 1e-2}}, [0, 0, "1.3 V/angstrom"])


@pytest.mark.parametrize("given", ["0.1 V/angstrom", "1 V/nm", "1e9 V/m", "1e7 V / cm", 1.94469e-3])
def test_units(given):
    system = {"structure": Atoms("Na"), "electric_field": [0, given, 0]}
    field = resolve(load_settings({"system": system})).fermions.electric_field
    assert field == pytest.approx([0, 1.94469e-3, 0], rel=1e-5)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        ({"boundary": None}, "a periodic cell cannot hold a uniform field"),
        ({"electric_field": [0.01, 0, 0.01]}, "at right angles to the periodic axes, here a and b"),
        ({"electric_field": [0, 0, "1 eV"]}, "must be an electric field"),
        ({"electric_field": 0.01}, "electric_field"),
        (MODEL, "for a structure only"),
    ],
)
def test_a_field_that_cannot_be_is_refused(system, cause):
    usual = {"structure": bulk("Al", cubic=True), "boundary": "slab"}
    usual["electric_field"] = [0, 0, 0.01]
    with pytest.raises(stdask.InputError, match=cause):
        stdask.run({"system": usual | system})
