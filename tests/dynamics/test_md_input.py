"""The [md] table: its units, its defaults, and what it refuses."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.constraints import FixAtoms, FixBondLengths, FixCom, FixInternals, FixSymmetry
from ase.units import fs
from classical import KELVIN, integrator_of

from stdask.errors import InputError
from stdask.input.input_file import load_settings
from stdask.input.md import MdSettings
from stdask.input.tables import validate
from stdask.job.dynamics.integrator import Integrator
from stdask.setup.resolve import resolve
from stdask.system.structure import FEMTOSECOND

AL, WATER = bulk("Al", cubic=True), molecule("H2O")
# In Å/fs: about 2,400 K in `AL`.
FAST = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]]) * 0.013


def test_units_are_those_of_codata():
    md = validate(MdSettings, {"timestep": "1 fs", "thermostat_time": "1ps", "pressure": "1 atm"})
    assert (md.timestep, md.thermostat_time) == pytest.approx((41.341373, 41341.373))
    assert md.pressure == pytest.approx(101325 / 2.9421016e13, rel=1e-6, abs=0)
    assert validate(MdSettings, {"temperature": "300 K", "pressure": "1 bar"}) == MdSettings()


@pytest.mark.parametrize(
    ("atoms", "keys", "femtoseconds"),
    [
        (WATER, {}, 0.5),
        (Atoms(WATER, masses=[16, 2.014, 2.014]), {}, 0.6),
        (Atoms(WATER, constraint=FixBondLengths([(0, 1), (0, 2)])), {}, 1),
        (WATER, {"fixed": [1, 2]}, 1.5),
        (AL, {"temperature": "1100 K"}, 2),
        (bulk("Si"), {"temperature": "2000 K"}, 2),
        (bulk("Au", cubic=True), {}, 5),
        (AL, {"temperature": "10 eV"}, 0.25),
        (molecule("H2"), {"temperature": "10 eV"}, 0.05),
        (Atoms(AL, velocities=10 * FAST / fs), {"ensemble": "nve"}, 0.15),
    ],
)
def test_the_default_step_follows_the_lightest_atom_and_the_temperature(atoms, keys, femtoseconds):
    timestep = integrator_of(atoms, **keys).settings.timestep
    assert timestep / FEMTOSECOND == pytest.approx(femtoseconds)


@pytest.mark.parametrize(
    ("atoms", "keys"),
    [
        (WATER, {"timestep": "1 fs"}),
        (WATER, {"timestep": 20, "temperature": 1e-3}),
        (WATER, {"timestep": "2 au"}),
        (Atoms(WATER, constraint=FixBondLengths([(0, 1), (0, 2)])), {"timestep": "2 fs"}),
        (bulk("Na", cubic=True), {"timestep": "10 fs", "temperature": "400 K"}),
        (Atoms(AL, constraint=FixCom()), {"ensemble": "npt"}),
        (Atoms(AL, constraint=FixAtoms([0])), {"ensemble": "npt", "fixed": []}),
        (Atoms(AL, velocities=FAST * np.nan), {"draw_velocities": True}),
    ],
)
def test_sound_input_starts_at_its_temperature(atoms, keys):
    integrator = integrator_of(atoms, **keys)
    first = integrator.freedom.temperature(integrator.first_velocities)
    assert first == pytest.approx(integrator.settings.temperature)


@pytest.mark.parametrize(
    ("atoms", "keys", "cause"),
    [
        (AL, {"temperature": 300}, 'as in "300 K"'),
        (AL, {"temperature": "300"}, 'as in "300 K"'),
        (AL, {"pressure": 1}, 'as in "1 bar"'),
        (WATER, {"timestep": 0.5}, 'as in "0.5 fs"'),
        (AL, {"timestep": 5}, 'as in "5 fs"'),
        (AL, {"timestep": 0.002}, 'as in "0.002 ps"'),
        (AL, {"thermostat_time": 100}, 'as in "100 fs"'),
        (AL, {"timestep": "1 eV"}, "must be a time"),
        (AL, {"temperature": 0}, "above 0"),
        (WATER, {"timestep": "2 fs"}, "too long for hydrogen; the most is 1.25 fs"),
        (AL, {"timestep": "2 ps"}, "too long for the mass of Al"),
        (AL, {"timestep": "2 fs", "temperature": "10 eV"}, "temperature of 116,045 K"),
        (AL, {"ensemble": "npt", "barostat_time": "5 fs"}, "at least 10 steps"),
        (WATER, {"ensemble": "npt"}, "vacuum along a and b and c"),
        (fcc111("Al", (1, 1, 3), vacuum=6, periodic=True), {"ensemble": "npt"}, "vacuum along c"),
        (AL, {"ensemble": "npt", "fixed": [0]}, "cannot keep fixed atoms"),
        (AL, {"fixed": [4]}, "md.fixed: there is no atom 4"),
        (AL, {"fixed": range(4)}, "no atom is free"),
        (bulk("Al"), {}, "no atom is free"),
        (Atoms(AL, constraint=FixSymmetry(AL)), {}, "cannot keep the structure's FixSymmetry"),
        (Atoms(WATER, constraint=FixInternals(bonds=[[1.2, [0, 1]]])), {}, "relax it first"),
        (Atoms(WATER, masses=[16, 1, 0]), {}, "no positive mass"),
        (Atoms(AL, velocities=FAST * np.nan), {}, "velocities cannot be read"),
        (Atoms(AL, velocities=FAST / fs), {}, "thermostat would aim at 300 K"),
        (Atoms(AL, velocities=FAST / fs), {"ensemble": "nve", "temperature": "900 K"}, "draw_velo"),
        (Atoms(AL, velocities=np.full((4, 3), 0.01)), {}, "nothing to scale"),
    ],
)
def test_bad_input_is_refused_with_its_cause(atoms, keys, cause):
    with pytest.raises(InputError, match=cause):
        integrator_of(atoms, **keys)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"system": {"structure": AL}}, '"st5" has no forces'),
        (
            {"system": {"cell": [5], "particles": 2}},
            "no atoms to move",
        ),
    ],
)
def test_input_without_forces_is_refused(tables, cause):
    with pytest.raises(InputError, match=f"cannot run dynamics: .*{cause}"):
        Integrator.check(load_settings(tables))


def test_the_summary_names_given_velocities_and_other_constraints():
    atoms = Atoms(AL, velocities=FAST / fs, constraint=FixCom())
    rows = dict(integrator_of(atoms, ensemble="nve", temperature="2000 K").summary())
    assert rows["velocities"].startswith("from the structure, at 2,4")
    assert rows["constraints"] == "keeping to FixCom"


def test_a_resume_may_change_only_the_steps_and_unused_keys():
    physics = integrator_of(AL).physics()
    same = {"steps": 5, "timestep": "0.002 ps", "temperature": 300 * KELVIN, "pressure": "1 GPa"}
    assert integrator_of(AL, **same).physics() == physics
    changes = {"timestep": "1 fs", "temperature": "301 K", "seed": 1, "fixed": [0]}
    for key, value in (changes | {"ensemble": "npt", "thermostat_time": "1 ps"}).items():
        assert integrator_of(AL, **{key: value}).physics()[f"md.{key}"] != physics[f"md.{key}"]
    assert integrator_of(Atoms(AL, masses=[27, 27, 27, 26])).physics() != physics


@pytest.mark.parametrize(
    ("system", "md", "doubt"),
    [
        ({}, {"pressure": "1 bar"}, None),
        ({}, {"pressure": "2 GPa"}, "md.pressure is not used"),
        ({}, {"timestep": "0.001 fs"}, "meant in ps"),
        ({}, {"temperature": "5 eV"}, "electrons are much colder"),
        (
            {"structure": Atoms(AL, velocities=FAST / fs), "repeat": [2, 1, 1]},
            {"ensemble": "nve"},
            "each copy the same velocities",
        ),
    ],
)
def test_doubtful_input_is_named(system, md, doubt):
    tables = {"system": {"structure": AL} | system, "method": {"name": "wang-teter"}, "md": md}
    setup = resolve(load_settings(tables))
    assert [doubt in note for note in Integrator.of(setup).doubts(setup)] == [True] * bool(doubt)
