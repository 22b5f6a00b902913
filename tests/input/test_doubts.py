"""An input that is read as the manual says, but was hardly meant so, warns before any work."""

import warnings

import pytest
from ase.build import bulk

from stdask.input.input_file import load_settings
from stdask.setup.resolve import resolve


def said(atoms, **tables):
    system = {"structure": atoms, **tables.pop("system", {})}
    method = {"name": "kohn-sham", **tables.pop("method", {})}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        setup = resolve(load_settings({"system": system, "method": method, **tables}))
    assert [str(warning.message) for warning in caught] == list(setup.doubts)
    return " ".join(setup.doubts)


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
        ("neb", {"max_force": 0.05}, 'as in "0.05 eV/angstrom"'),
        ("relax", {"max_stress": 0.1, "cell": True}, 'as in "0.1 GPa"'),
        ("relax", {"max_stress": "0.1 GPa"}, "relax.cell = true"),
    ],
)
def test_a_value_far_outside_any_use(table, keys, words):
    assert words in said(bulk("Al"), **{table: keys})


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("method", {"smearing": "2.7 eV", "occupation": "gaussian"}),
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
