"""What stdask 0.1.0 stored still opens and continues."""

import json
import shutil

import pytest
import xarray as xr
import zarr
from cases import charge, distance
from command import in_process as command

import stdask


@pytest.fixture
def crystal(reference, tmp_path):
    """A result, and an unconverged one with its checkpoint."""
    shutil.unpack_archive(reference / "format-1.zip", tmp_path)
    return tmp_path


@pytest.fixture
def others(reference, tmp_path):
    """The same of a trapped gas, and a series that was interrupted after its first point."""
    shutil.unpack_archive(reference / "format-1-series-and-model.zip", tmp_path)
    return tmp_path


def test_a_result_opens(crystal):
    path = crystal / "converged.zarr"
    assert charge(xr.open_zarr(path)) == pytest.approx(3)
    assert json.loads(command("info", path, "--json").stdout)["state"] == "converged"
    assert "Al, 3 electrons" in command("info", path).stdout
    command("export", path)
    command("plot", path)
    assert stdask.run(crystal / "al.toml", path, resume=True).iterations == 5
    tables = {"system": {"structure": crystal / "al.xyz"}, "scf": {"start": path}}
    assert stdask.run(tables).energy == pytest.approx(xr.open_zarr(path).energy, abs=5e-4)


def test_a_checkpoint_resumes(crystal):
    earlier = xr.open_zarr(crystal / "stopped.zarr").history_energy.values
    resumed = stdask.run(crystal / "al.toml", crystal / "stopped.zarr", resume=True)
    assert resumed.history_energy.values[:2].tolist() == earlier.tolist()
    assert distance(resumed, xr.open_zarr(crystal / "converged.zarr")) < 2e-4


def test_a_checkpoint_of_an_open_model_with_an_automatic_halo_resumes(others):
    earlier = xr.open_zarr(others / "trap.zarr").history_energy.values
    converged = xr.open_zarr(others / "trap-converged.zarr")
    shutil.rmtree(others / "trap.zarr")  # as after a kill, which leaves only the checkpoint
    resumed = stdask.run(others / "trap.toml", others / "trap.zarr", resume=True)
    assert resumed.history_energy.values[:2].tolist() == earlier.tolist()
    assert (resumed.physics, resumed.iterations) == (converged.physics, converged.iterations)
    halo = converged.settings["method"]["halo"]
    assert resumed.settings["method"]["halo"] == pytest.approx(halo, rel=1e-10)
    assert distance(resumed, converged) < 1e-5


@pytest.fixture
def ion(reference, tmp_path):
    """A result and a checkpoint of commit 12c040a: a charged molecule with an automatic halo."""
    shutil.unpack_archive(reference / "format-1-first-release.zip", tmp_path)
    return tmp_path


def test_a_result_of_the_first_commit_opens_and_is_finished(ion):
    path = ion / "converged.zarr"
    assert "Al2, 5 electrons" in command("info", path).stdout
    command("export", path, ion / "out.extxyz")
    assert "nothing to do" in command("run", ion / "pair.toml", "-o", path, "--resume").stdout


def test_a_checkpoint_of_the_first_commit_ends_where_its_run_would_have(ion):
    with pytest.warns(stdask.StdaskWarning, match="reaches the edge"):
        resumed = stdask.run(ion / "pair.toml", ion / "stopped.zarr", resume=True)
    converged = xr.open_zarr(ion / "converged.zarr")
    assert resumed.physics == converged.physics
    assert resumed.energy == pytest.approx(converged.energy, abs=1e-5)
    assert distance(resumed, converged) < 1e-4


def test_a_series_continues_under_another_version(others):
    store = others / "al-size.zarr"
    zarr.open_group(store, use_consolidated=False).attrs["stdask_version"] = "0.0.9"
    zarr.consolidate_metadata(store)
    before = xr.open_zarr(store).load()
    assert before.status.values.tolist() == ["converged", "pending"]

    arguments = ("scale", others / "al.toml", "--repeat", "1,2x1x1", "--threads", 1)
    assert f"0.0.9, {stdask.__version__}; their times" in command(*arguments).stdout
    command(*arguments)  # which stores the finished series once more
    after = xr.open_zarr(store).load()
    assert after.status.values.tolist() == ["converged", "converged"]
    assert after.wall_time[0] == before.wall_time[0]
    assert float(after.energy[1]) == pytest.approx(2 * float(before.energy[0]), abs=1e-4)
    assert after.version.values.tolist() == ["0.0.9", stdask.__version__]
    assert after.stdask_version == f"0.0.9, {stdask.__version__}"
