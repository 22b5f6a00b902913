"""Orbitals and local densities of states, as fields."""

import math

import ase.io.cube
import numpy as np
import pytest
import xarray as xr
from ase.build import bulk, molecule
from cases import distance
from command import in_process
from scipy.special import eval_hermite

import stdask


def stored(folder, system, **method):
    path = folder / "result.zarr"
    return path, stdask.run({"system": system, "method": {"name": "kohn-sham", **method}}, path)


def orbitals(path, *arguments):
    assert in_process("orbitals", path, *arguments, "--overwrite").stderr == ""
    return xr.load_dataset(path.with_name("result-orbitals.zarr"), engine="zarr")


@pytest.fixture(scope="module")
def oscillator(tmp_path_factory):
    system = {"cell": [14], "harmonic": {"frequency": 1}, "particles": 6}
    return stored(tmp_path_factory.mktemp("oscillator"), system)[0]


def test_the_oscillator_has_hermite_s_functions(oscillator):
    levels = orbitals(oscillator, "HOMO-2", "homo", "lumo+1")
    x = levels.x.values
    for name, n in (("homo-2", 0), ("homo", 2), ("lumo+1", 4)):
        exact = eval_hermite(n, x) * np.exp(-(x**2) / 2) / np.pi**0.25
        exact /= math.sqrt(2**n * math.factorial(n))
        values = levels[name].values
        assert values * np.sign(values @ exact) == pytest.approx(exact, abs=2e-3)
        assert levels.fields[name]["energy"] == pytest.approx(n + 0.5, abs=1e-4)
    in_process("plot", oscillator.with_name("result-orbitals.zarr"), "--variable", "lumo+1")
    assert oscillator.with_name("result-orbitals-lumo+1.png").exists()


def test_levels_that_cannot_be_given_are_refused(oscillator):
    for arguments, cause in (
        (["homo-3"], "only 3 filled levels"),
        (["homo+1"], "names no level"),
        (["--spin", "up"], "without spin"),
        (["--kpoint", "0.5"], "open box"),
        (["--window", "1,-1"], "lower end first"),
        (["homo", "--window", "-1,1"], "leave out names"),
    ):
        reply = in_process("orbitals", oscillator, *arguments, "--overwrite", status=2)
        assert cause in reply.stderr


@pytest.fixture(scope="module", params=["plane-waves", "dzp"])
def radical(request, tmp_path_factory):
    system = {"structure": molecule("CH3"), "vacuum": 6.5, "spin": True}
    folder = tmp_path_factory.mktemp("radical")
    return stored(folder, system, cutoff=10, basis=request.param, smearing=0.002)


def test_a_radical_s_window_of_all_filled_levels_is_its_density(radical):
    path, result = radical
    in_process("plot", path, "--kind", "dos")
    assert distance(orbitals(path, "--window", "-30,0").ldos, result) < 2e-3


def test_a_radical_s_orbitals_add_up_to_its_density(radical):
    path, result = radical
    levels = orbitals(path, "homo", *(f"homo-{n}" for n in range(1, 7)))
    assert distance(sum(levels[name] ** 2 for name in levels.fields), result) < 2e-3
    assert levels.fields["homo"]["spin"] == 0
    # The unpaired electron is in carbon's p orbital across the plane.
    homo, heights = levels.homo.values, levels.z.values
    assert abs(np.sum(homo * np.sign(heights)) / np.abs(homo).sum()) > 0.99
    empty = orbitals(path, "lumo", "--spin", "down")
    point = abs(np.linalg.det(result.cell)) / homo.size
    assert abs(point * np.vdot(empty.lumo.values, homo)) > 0.95


def test_an_orbital_is_exported_and_drawn(radical, tmp_path):
    path, _ = radical
    empty, store = orbitals(path, "lumo", "--spin", "down"), path.with_name("result-orbitals.zarr")
    in_process("export", store, tmp_path / "lumo.cube")
    values, atoms = ase.io.cube.read_cube_data(tmp_path / "lumo.cube")
    assert values == pytest.approx(empty.lumo.values, abs=1e-5) and len(atoms) == 4
    in_process("plot", store, "-o", tmp_path / "lumo.svg")
    assert "LUMO of CH₃" in (text := (tmp_path / "lumo.svg").read_text()) and "z / bohr" in text


def test_a_bloch_function_is_the_same_in_both_bases_and_on_any_workers(mpi_job, tmp_path):
    stores = []
    for basis in ("plane-waves", "tzdp"):
        path = tmp_path / basis / "result.zarr"
        method = {"name": "kohn-sham", "cutoff": 8, "kpoints": [1, 1, 1], "basis": basis}
        grid = {"shape": [20] * 3}
        stdask.run({"system": {"structure": bulk("Si")}, "method": method, "grid": grid}, path)
        stores.append(orbitals(path, "homo-3", "--kpoint", "0.1,0.3,0.45"))
    mpi_job.stdask("orbitals", path, "homo-3", "--kpoint", "0.1,0.3,0.45", "-o", tmp_path / "b")
    exact, *others = (
        (store["homo-3"] + 1j * store["homo-3_imaginary"]).values
        for store in (*stores, xr.open_zarr(tmp_path / "b"))
    )
    for other in (exact, *others):
        overlap = abs(np.vdot(exact, other)) * abs(np.linalg.det(stores[0].cell)) / exact.size
        assert overlap == pytest.approx(1, abs=2e-3)
