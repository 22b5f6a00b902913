"""Kohn–Sham results, checkpoints and relaxations of commit 8e56b2e open, and continue as begun."""

import shutil

import ase.io
import numpy as np
import pytest
import xarray as xr
from cases import distance
from command import in_process as command

import stdask


@pytest.fixture
def old(reference, tmp_path):
    shutil.unpack_archive(reference / "format-1-kohn-sham.zip", tmp_path)
    return tmp_path


def test_a_result_opens(old):
    path = old / "al.zarr"
    assert "7 x 7 x 7" in command("info", path).stdout
    for arguments in (["plot"], ["export", old / "al.extxyz"], ["check"]):
        assert command(arguments[0], path, *arguments[1:]).stderr == ""
    assert "8 x 8 x 8" in command("plan", old / "al.toml").stdout
    assert "nothing to do" in command("run", old / "al.toml", "--resume").stdout


def test_a_result_has_its_levels_after_one_pass(old):
    path = old / "chain.zarr"
    assert "one pass" in command("plot", path, "--kind", "dos").stdout
    assert "from mu; band 0" in command("orbitals", path).stdout
    command("export", path, old / "out.extxyz")
    assert ase.io.read(old / "out.extxyz").get_charges() == pytest.approx([0, 0], abs=1e-3)


def test_a_result_has_the_bands_of_a_new_run(old):
    bands = stdask.bands(old / "chain.zarr", path="GX")
    expected = stdask.bands(stdask.run(old / "chain.toml"), path="GX")
    assert bands.band_gap == pytest.approx(expected.band_gap, abs=1e-4) and bands.band_gap > 0
    assert bands.eigenvalues.values == pytest.approx(expected.eigenvalues.values, abs=1e-4)


def test_a_checkpoint_keeps_its_default_k_points_however_often_it_is_resumed(old):
    source, path, text = old / "al.toml", old / "al-stopped.zarr", (old / "al.toml").read_text()
    source.write_text(text + "[scf]\nmax_iterations = 3\n")
    assert "after iteration 2" in command("run", source, "-o", path, "--resume", status=3).stdout
    source.write_text(text + "kpoints = [8, 8, 8]\n")
    assert "kpoints was" in command("run", source, "-o", path, "--resume", status=2).stderr
    source.write_text(text)
    resumed, expected = stdask.run(source, path, resume=True), xr.open_zarr(old / "al.zarr")
    assert resumed.physics == expected.physics
    assert resumed.energy == pytest.approx(expected.energy, abs=2e-6)
    assert distance(resumed, expected) < 1e-4


def test_a_relaxation_keeps_its_even_mesh_and_its_path(old):
    reply = command("relax", old / "pair.toml", "--resume")
    assert "Resuming at step 2" in reply.stdout and reply.stderr == ""
    result, expected = (xr.open_zarr(old / name) for name in ("pair.zarr", "pair-relaxed.zarr"))
    assert result.step_energy.values == pytest.approx(expected.step_energy.values, abs=2e-5)
    assert result.positions.values == pytest.approx(expected.positions.values, abs=2e-3)


def test_a_slab_s_relaxation_goes_on_without_closing_more_of_its_vacuum(old):
    source, before = old / "slab.toml", xr.load_dataset(old / "slab.zarr", engine="zarr")
    source.write_text(source.read_text().replace("max_steps = 2", ""))
    command("relax", source, "--resume")
    after = xr.open_zarr(old / "slab.zarr")
    assert after.step_energy.values[:3].tolist() == before.step_energy.values.tolist()
    assert after.steps > 3 and after.cell[2] == pytest.approx(before.cell[2], abs=1e-9)


def test_an_unpolarised_atom_stays_so_and_says_it(old):
    with pytest.warns(stdask.StdaskWarning, match="began with the default magnetic moments"):
        resumed = stdask.run(old / "atom.toml", old / "atom-stopped.zarr", resume=True)
    assert resumed.absolute_magnetization < 1e-4
    assert stdask.run(old / "atom.toml").magnetization == pytest.approx(1, abs=1e-3)


def test_an_antiferromagnet_gives_its_moments_to_an_export_and_a_start(old):
    command("export", old / "chain.zarr", old / "out.extxyz")
    up, down = ase.io.read(old / "out.extxyz").get_initial_magnetic_moments()
    assert 0.5 < up < 1 and down == pytest.approx(-up, abs=1e-3)
    atoms = ase.io.read(old / "chain.xyz")
    atoms.set_initial_magnetic_moments(None)
    method = {"name": "kohn-sham", "cutoff": 6, "kpoints": [3, 1, 1]}
    tables = {"system": {"structure": atoms, "spin": True}, "method": method}
    result = stdask.run(tables | {"scf": {"start": old / "chain.zarr"}})
    assert result.energy == pytest.approx(xr.open_zarr(old / "chain.zarr").energy, abs=2e-6)
    assert np.asarray(result.local_moments) == pytest.approx([up, down], abs=1e-3)
