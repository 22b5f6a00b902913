"""The commands that serve the other methods serve a minimisation too."""

import json

import numpy as np
import pytest
import xarray as xr
from cases import aluminium, distance
from command import in_process
from systems import kohn_sham
from tables import MEV

import stdask


def write_input(folder, atoms, more="", name="wang-teter"):
    atoms.write(folder / "in.xyz")
    text = f'[system]\nstructure = "in.xyz"\n[method]\nname = "{name}"\n{more}'
    (folder / "in.toml").write_text(text)
    return folder / "in.toml"


@pytest.mark.all_cores
def test_a_run_resumes_under_mpi_with_its_history(mpi_job, tmp_path):
    grid = "[grid]\nchunks = [8, 16, 16]\n"
    source = write_input(tmp_path, aluminium(), grid + "[scf]\nmax_iterations = 4\n")
    in_process("run", source, status=3)
    mpi_job.stdask("run", write_input(tmp_path, aluminium(), grid), "--resume")
    result, expected = xr.open_zarr(tmp_path / "in.zarr"), stdask.run(source)
    assert result.iterations == expected.iterations and distance(result, expected) < 1e-6
    assert result.forces.values == pytest.approx(expected.forces.values, abs=1e-6)
    again = stdask.run(write_input(tmp_path, aluminium(), '[scf]\nstart = "in.zarr"\n'))
    assert again.iterations <= 2


@pytest.fixture(scope="module")
def relaxed(tmp_path_factory):
    """The folder in which a rattled crystal has been relaxed."""
    folder, table = tmp_path_factory.mktemp("relaxed"), "[relax]\ncell = true\nmax_force = 1e-4\n"
    source = write_input(folder, aluminium(rattle=0.08), table)
    assert json.loads(in_process("plan", source, "--json").stdout)["seconds"] < 10
    in_process("relax", source)
    return folder


def test_a_crystal_relaxes_to_its_lattice(relaxed):
    result = xr.open_zarr(relaxed / "in.zarr")
    steps = (result.positions - result.positions[0]).values @ np.linalg.inv(result.cell)
    assert result.converged and 2 * steps == pytest.approx(np.rint(2 * steps), abs=5e-3)
    assert np.abs(result.stress).max() < 1e-5 and result.step_energy[-1] < result.step_energy[0]


def test_a_result_is_described_and_drawn_but_has_no_bands(relaxed):
    for name in ("info", "plot"):
        assert in_process(name, "in.zarr", cwd=relaxed).stderr == ""
    assert "no orbitals" in in_process("bands", "in.zarr", cwd=relaxed, status=2).stderr


def test_check_finds_the_energy_of_kohn_sham():
    atoms = aluminium()
    result = stdask.run({"system": {"structure": atoms}, "method": {"name": "lkt"}})
    exact, checked = stdask.run(kohn_sham(atoms, "builtin", 12, 6)), stdask.check(result)
    assert abs(checked.energy - exact.energy) < 2 * checked.energy_error
    assert MEV * checked.energy_error / 4 < 15 < MEV * abs(result.energy - exact.energy) / 4
