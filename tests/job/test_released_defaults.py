"""Runs of commit eeedd72 go on with the defaults that they began with, which have since changed."""

import json
import shutil
import warnings

import pytest
import xarray as xr
from command import in_process as command

import stdask


@pytest.fixture
def old(reference, tmp_path):
    shutil.unpack_archive(reference / "format-1-defaults.zip", tmp_path)
    return tmp_path


def energies(old, name):
    """What that commit gave when it ran to the end."""
    return json.loads((old / "energies.json").read_text())[name]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("silicon", id="mesh and smearing"),
        pytest.param("salt", id="shells of dzp"),
        pytest.param("oxygen", id="no spin, in a small box"),
        pytest.param("ion", id="a file's charge left out"),
        pytest.param("anion", id="a charge in a periodic cell"),
        pytest.param("solute", id="radii of the solvent"),
        pytest.param("slab", id="short boxes and no tails"),
    ],
)
def test_a_checkpoint_ends_where_its_run_would_have(old, name):
    source = old / f"{name}.toml"
    with warnings.catch_warnings(action="ignore", category=stdask.StdaskWarning):
        resumed = stdask.run(source, old / f"{name}.zarr", resume=True)
        afresh = stdask.run(source)
    assert resumed.energy == pytest.approx(energies(old, name), abs=1e-5)
    assert abs(afresh.energy - resumed.energy) > 5e-5


def test_a_checkpoint_that_is_written_today_still_has_those_defaults(old):
    source, text = old / "salt.toml", (old / "salt.toml").read_text()
    source.write_text(text + "[scf]\nmax_iterations = 3\n")
    command("run", source, "--resume", status=3)
    source.write_text(text)
    assert "after iteration 3" in command("run", source, "--resume").stdout
    assert xr.open_zarr(old / "salt.zarr").energy == pytest.approx(energies(old, "salt"), abs=1e-5)


@pytest.mark.parametrize("name", ["salt", "dimer"])
def test_a_relaxation_takes_the_steps_that_it_would_have(old, name):
    path = old / f"{name}-relaxing.zarr"
    assert (
        "Resuming at step 2"
        in command("relax", old / f"{name}.toml", "-o", path, "--resume").stdout
    )
    steps = xr.open_zarr(path).step_energy.values
    assert steps == pytest.approx(energies(old, f"{name}-steps"), abs=2e-5)


@pytest.mark.parametrize("name", ["salt", "slab"])
def test_a_result_opens_and_is_finished(old, name):
    path = old / f"{name}-done.zarr"
    assert "0.01 Ha" in command("info", path).stdout
    for arguments in (["plot"], ["plot", "--kind", "dos"], ["export", old / "out.extxyz"]):
        assert command(arguments[0], path, *arguments[1:]).stderr == ""
    assert "nothing to do" in command("run", old / f"{name}.toml", "-o", path, "--resume").stdout


def test_a_result_gives_its_bands_in_its_own_shells(old):
    stored = xr.open_zarr(old / "salt-done.zarr")
    bands = stdask.bands(old / "salt-done.zarr", path="GX")
    at_gamma = stored.eigenvalues.values[0, (stored.kpoints.values == 0).all(axis=1)][0]
    assert bands.eigenvalues.values[0, 0, :8] == pytest.approx(at_gamma[:8], abs=1e-5)


def test_a_stored_run_settles_an_input_that_is_now_ambiguous(old):
    source, atoms = old / "ion.toml", old / "ion.xyz"
    atoms.write_text(atoms.read_text().replace("charge=1", "charge=0.5"))
    assert "no whole number" in command("plan", source, status=2).stderr
    command("run", source, "--resume")
    assert xr.open_zarr(old / "ion.zarr").energy == pytest.approx(energies(old, "ion"), abs=1e-5)
