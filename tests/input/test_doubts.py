"""An input that is read as the manual says, but was hardly meant so, warns before any work."""

import warnings

import pytest
from ase import Atoms
from ase.build import bulk, molecule
from systems import water

from stdask.input.input_file import load_settings
from stdask.setup.resolve import resolve


def said(atoms, **tables):
    system = {"structure": atoms, **tables.pop("system", {})}
    method = {"name": "kohn-sham", **tables.pop("method", {})}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        setup = resolve(load_settings({"system": system, "method": method, **tables}))
    assert [str(one.message) for one in caught] == list(setup.doubts)
    return " ".join(setup.doubts)


def bare(name, **keys):
    atoms = molecule(name)
    return Atoms(atoms.numbers, atoms.positions, **keys)


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        (
            "method",
            {"smearing": 0.1},
            "in hartree, and so 2.721 eV",
        ),
        ("method", {"smearing": 50}, 'as in "50 K"'),
        ("method", {"smearing": "300 eV"}, "is 300 eV, which is far beyond"),
        ("method", {"smearing": "1e-1"}, 'as in "0.1 eV"'),
        ("method", {"name": "st5", "smearing": 300}, 'as in "300 K"'),
        ("method", {"cutoff": "30 eV"}, "far below the 13 hartree that Al needs"),
        ("method", {"cutoff": 400}, 'as in "400 eV"'),
        ("method", {"halo": 0.8}, "in bohr"),
        ("method", {"accuracy": 1e-6}, 'accuracy is not used by "kohn-sham"'),
        ("grid", {"spacing": 0.02}, 'as in "0.02 nm"'),
        ("scf", {"tolerance": 1}, "ends the loop at once"),
        ("scf", {"energy_tolerance": 1}, 'as in "1 meV"'),
        ("relax", {"max_force": 0.01}, 'as in "0.01 eV/angstrom"'),
        ("relax", {"max_stress": 0.1, "cell": True}, 'as in "0.1 GPa"'),
        ("relax", {"max_stress": "0.1 GPa"}, "relax.cell = true"),
    ],
)
def test_a_value_far_outside_any_use(table, keys, words):
    assert words in said(bulk("Al"), **{table: keys})


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("method", {"smearing": "2.7 eV"}),
        ("method", {"smearing": 0.05, "cutoff": "60 Ry"}),
        ("method", {"name": "st5", "smearing": 0.1, "accuracy": 1e-6}),
        ("relax", {"max_force": "0.5 eV/Å"}),
        ("relax", {"max_force": 1e-3}),
    ],
)
def test_a_value_that_may_be_meant(table, keys):
    assert said(bulk("Al"), **{table: keys}) == ""


def test_a_model_has_units_of_its_own():
    system = {"cell": [20], "particles": 4, "harmonic": {"frequency": 1}}
    assert resolve(load_settings({"system": system, "method": {"smearing": 2}})).doubts == ()


@pytest.mark.parametrize(
    ("atoms", "system", "words"),
    [
        (bare("CH3"), {}, "odd (7)"),
        (bare("H2O"), {"charge": 1}, "odd (7)"),
        (bare("NO", cell=[9] * 3, pbc=True), {}, "odd (11)"),
        (Atoms("Na3", [[0, 0, 0], [3, 0, 0], [0, 3, 0]]), {}, "odd (27)"),
        (water(8)[:-1], {}, "odd (63)"),
        (bare("O"), {}, "a lone O atom has 2 unpaired"),
        (bare("C", cell=[8] * 3, pbc=True), {}, "a lone C atom"),
        (bulk("Fe"), {}, "has magnetic moments"),
        (bare("CH2_s3B1d", info={"multiplicity": 3}), {}, "multiplicity = 3"),
    ],
)
def test_an_open_shell_without_spin(atoms, system, words):
    assert words in (text := said(atoms, system=system)) and "system.spin = true" in text
    assert said(atoms, system=system | {"spin": False}) == ""


@pytest.mark.parametrize(
    "atoms", [bare("H2O"), bare("Be"), bulk("Al"), bulk("TiN", "rocksalt", 4.2)]
)
def test_closed_shells_and_metals_need_no_spin(atoms):
    assert said(atoms) == ""


def test_the_structure_s_charge_is_named_until_the_input_has_one():
    ion = bare("OH", info={"charge": -1})
    assert "set system.charge = -1" in said(ion)
    assert said(ion, system={"charge": -1}) == said(ion, system={"charge": 0, "spin": True}) == ""
    crystal = bulk("Al")
    crystal.set_initial_charges([0.5])
    assert "system.charge = 1," in said(
        crystal, system={"repeat": [2, 1, 1]}, method={"name": "st5"}
    )


def test_what_a_run_with_spin_leaves_unused():
    canted = bare("O2", magmoms=[[0, 0, 1], [0, 1, 0]], info={"mult": 3})
    text = said(canted, system={"spin": True})
    assert "not collinear" in text and "system.magnetization fixes it" in text
    assert said(canted, system={"spin": True, "magnetic_moments": 1, "magnetization": 2}) == ""
