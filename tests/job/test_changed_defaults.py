"""A stopped run goes on with the choices that it began with, whatever defaults change meanwhile."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import bulk, fcc100
from command import in_process

import stdask
from stdask.bases import library
from stdask.input.input_file import load_settings
from stdask.setup import resolve, spin
from stdask.setup.physics import physics
from stdask.solvers.kohn_sham import choice
from stdask.solvers.trotter import choice as trotter_choice
from stdask.storage.output import Output
from stdask.structures.boxes import Vacuum
from stdask.terms.solvent import model as solvent

KOHN_SHAM = {"name": "kohn-sham", "cutoff": 5}
SILICON = {"system": {"structure": bulk("Si")}, "method": KOHN_SHAM}


def stop(tables, path):
    with warnings.catch_warnings(action="ignore", category=stdask.StdaskWarning):
        return stdask.run(tables | {"scf": {"max_iterations": 1}}, path, resume=True).load()


def fresh_physics(tables):
    with warnings.catch_warnings(action="ignore", category=stdask.StdaskWarning):
        return physics(resolve.resolve(load_settings(tables)))


def assert_only_a_new_run_differs(tables, path, stopped, *keys):
    """A new run differs in these keys of the physics, and the resumed run in nothing."""
    fresh, resumed = fresh_physics(tables), stop(tables, path)
    assert [key for key in keys if fresh.get(key) == stopped.physics.get(key)] == []
    assert resumed.iterations == stopped.iterations + 1
    for name in ("physics", "settings", "summary", "choices", "cell", "basis", "tails", "cuts"):
        assert resumed.attrs.get(name) == stopped.attrs.get(name), name


def test_k_points_smearing_cutoff_and_functional(tmp_path, monkeypatch):
    tables, path = SILICON | {"method": {"name": "kohn-sham"}}, tmp_path / "si.zarr"
    monkeypatch.setattr(choice, "default_cutoff", lambda _: 5.0)
    monkeypatch.setattr(choice, "default_mesh", lambda *_: (2, 2, 2))
    expected, stopped = stdask.run(tables), stop(tables, path)

    monkeypatch.setattr(choice, "default_cutoff", lambda _: 3.0)
    monkeypatch.setattr(choice, "default_mesh", lambda *_: (3, 3, 3))
    monkeypatch.setattr(choice, "NARROW_WIDTH", 0.02)
    monkeypatch.setattr(resolve, "default_xc", lambda _: "lda")
    keys = ("method.kpoints", "method.smearing", "method.cutoff", "grid.shape", "interaction.xc")
    assert_only_a_new_run_differs(tables, path, stopped, *keys)
    assert stdask.run(tables, path, resume=True).energy == pytest.approx(expected.energy, abs=2e-6)

    # The result has no checkpoint left, and keeps the choices itself.
    tighter = stdask.run(tables | {"scf": {"tolerance": 1e-7}}, path, resume=True)
    assert tighter.physics == expected.physics and tighter.residual < 1e-7


def test_fragments_shells_and_tails(tmp_path, monkeypatch):
    system = {"structure": fcc100("Al", (1, 1, 8)), "boundary": "slab", "vacuum": 9}
    tables = {"system": system, "method": KOHN_SHAM | {"basis": "dzp", "kpoints": [1, 1, 1]}}
    cheapest, path = choice.cheapest, tmp_path / "slab.zarr"
    with monkeypatch.context() as patch:  # as if the timing constants had favoured boxes
        patch.setattr(choice, "cheapest", lambda whole, *_: cheapest(whole, (9, 9, 16), None))
        stopped = stop(tables, path)
    assert stopped.fragments == [1, 1, 3] and stopped.attrs["tails"]["atoms"]

    larger = replace(library.shipped("tzdp")["Al"], name="dzp")
    monkeypatch.setattr(library, "find", lambda *_: larger)
    monkeypatch.setattr(choice, "surface_atoms", lambda *_: np.array([], int))
    assert_only_a_new_run_differs(tables, path, stopped, "method.fragment", "method.tails")


def test_box_spin_moments_and_solvent_radii(tmp_path, monkeypatch):
    system, path = {"structure": Atoms("OH", [[0, 0, 0], [0, 0, 0.97]])}, tmp_path / "oh.zarr"
    tables = {"system": system, "method": KOHN_SHAM, "interaction": {"solvent": "water"}}
    stopped = stop(tables, path)

    monkeypatch.setattr(Vacuum, "of", lambda _: Vacuum(11.0, 4.0))
    monkeypatch.setattr(spin, "_SEED", 0.5)
    monkeypatch.setattr(solvent, "chosen_radii", lambda _: np.array([3.3, 2.6]))
    keys = ("system.structure", "system.magnetic_moments", "interaction.solvent_radii")
    assert_only_a_new_run_differs(tables, path, stopped, *keys)
    monkeypatch.setattr("stdask.setup.shells._is_open", lambda *_: False)
    assert_only_a_new_run_differs(tables, path, stop(tables, path), "system.spin")


def test_the_halo_and_the_grid_of_a_model(tmp_path, monkeypatch):
    tables = {
        "system": {"cell": [12], "particles": 6, "harmonic": {"frequency": 1}},
        "interaction": {"pair": "contact", "strength": 1},
    }
    stopped = stop(tables, path := tmp_path / "trap.zarr")
    monkeypatch.setattr(trotter_choice, "automatic_halo", lambda *_: 9.0)
    monkeypatch.setattr("stdask.setup.grid._BAND", 3.0)
    assert_only_a_new_run_differs(tables, path, stopped, "method.halo", "grid.shape")


def test_a_relaxation_that_ended_at_its_limit(tmp_path, monkeypatch):
    atoms, source = bulk("Si"), tmp_path / "si.toml"
    atoms.rattle(0.03, seed=1)
    atoms.write(tmp_path / "si.xyz")
    method = 'name = "kohn-sham"\ncutoff = 5\nmetal = false\n'
    source.write_text(f'[system]\nstructure = "si.xyz"\n[method]\n{method}[relax]\nmax_steps = 1')
    monkeypatch.setattr(choice, "default_mesh", lambda *_: (2, 2, 2))
    in_process("relax", source, status=3)
    monkeypatch.setattr(choice, "default_mesh", lambda *_: (3, 3, 3))
    assert "Resuming at step 2" in in_process("relax", source, "--resume", status=3).stdout
    assert xr.open_zarr(tmp_path / "si.zarr").physics["method.kpoints"] == "[2, 2, 2]"


@pytest.fixture
def stopped_silicon(tmp_path, monkeypatch):
    """The path of a run whose default k-points have changed since it stopped."""
    monkeypatch.setattr(choice, "default_mesh", lambda *_: (1, 1, 1))
    stop(SILICON, path := tmp_path / "si.zarr")
    monkeypatch.setattr(choice, "default_mesh", lambda *_: (3, 3, 3))
    return path


def test_the_input_may_spell_out_a_choice(stopped_silicon):
    tables = SILICON | {"method": KOHN_SHAM | {"smearing": choice.NARROW_WIDTH, "metal": False}}
    assert stop(tables, stopped_silicon).physics["method.kpoints"] == "[1, 1, 1]"


def test_a_run_that_had_to_wait_for_the_lock_takes_the_choices_too(stopped_silicon, monkeypatch):
    monkeypatch.setattr(Output, "is_claimed", lambda _: True)
    assert stop(SILICON, stopped_silicon).physics["method.kpoints"] == "[1, 1, 1]"


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"method": KOHN_SHAM | {"smearing": 0.02}}, "method.smearing was 0.001 and is 0.02"),
        ({"method": KOHN_SHAM | {"kpoints": [2, 1, 1]}}, r"method.kpoints was \[1, 1, 1\]"),
        ({"method": {"name": "kohn-sham"}}, "method.cutoff was 5"),
        ({"system": {"structure": bulk("Si", a=5.5)}}, "system.structure was"),
        ({"system": {"structure": Atoms(bulk("Si"), info={"charge": 2})}}, "system.charge was 0"),
    ],
    ids=["a new key", "another mesh", "a key left out", "another cell", "a stated charge"],
)
def test_an_input_that_differs_is_refused_by_name(stopped_silicon, tables, message):
    with pytest.raises(stdask.InputError, match=message):
        stop(SILICON | tables, stopped_silicon)


def test_a_structure_s_file_that_states_another_charge_is_refused(tmp_path):
    atoms, file = bulk("Al"), tmp_path / "al.xyz"
    atoms.write(file)
    stop(tables := {"system": {"structure": file}}, tmp_path / "al.zarr")
    Atoms(atoms, info={"charge": 1}).write(file)
    with pytest.raises(stdask.InputError, match="charge was 0 and is 1"):
        stop(tables, tmp_path / "al.zarr")
