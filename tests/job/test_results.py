"""The stored result, and runs that start from one."""

import json
import subprocess
import sys

import numpy as np
import pytest
from cases import aluminium, charge, distance, icosahedron
from command import in_process as command

import stdask


def test_plain_xarray_opens_the_result(slab, uninterrupted):
    stored = stdask.run(slab, slab.with_suffix(".zarr"))
    script = (
        "import sys, xarray; sys.modules['stdask'] = None; "
        "print(float(xarray.open_zarr(sys.argv[1]).density.sum()))"
    )
    arguments = [sys.executable, "-W", "error", "-c", script, slab.with_suffix(".zarr")]
    assert float(subprocess.check_output(arguments)) == pytest.approx(uninterrupted.density.sum())
    assert stored.density.dims == stored.potential.dims == ("x", "y", "z")
    assert (stored.density.units, stored.potential.units) == ("bohr^-3", "hartree")
    assert (stored.format_version, stored.converged, stored.particles) == (1, True, 72)
    assert stored.attrs.keys() == uninterrupted.attrs.keys()
    assert charge(stored) == pytest.approx(72, rel=1e-7)
    assert json.dumps(stored.attrs, allow_nan=False)
    assert len(stored.checksums) == 2


def test_the_stored_potential_gives_the_stored_density(uninterrupted):
    again = stdask.density(uninterrupted.potential, uninterrupted.cell, mu=uninterrupted.mu, halo=8)
    assert distance(again, uninterrupted) < 2e-4


@pytest.mark.parametrize(
    "system",
    [{"structure": aluminium(3)}, {"structure": icosahedron(2), "vacuum": 7}],
    ids=["crystal", "cluster"],
)
def test_a_start_from_an_earlier_result(tmp_path, system):
    def solve(spacing, output=None, start=None, name="st5"):
        method = {"name": name, "halo": 8, "smearing": 0.03}
        tables = {"grid": {"spacing": spacing}, "method": method, "scf": {"start": start}}
        return stdask.run({"system": system, **tables}, output)

    solve(0.64, tmp_path / "coarse.zarr")
    plain = solve(0.45, tmp_path / "fine.zarr")
    refined, repeated = (
        solve(0.45, start=tmp_path / f"{name}.zarr") for name in ("coarse", "fine")
    )
    assert refined.iterations < plain.iterations
    assert repeated.iterations <= 2
    assert max(distance(refined, plain), distance(repeated, plain)) < 2e-4
    of_st3p = solve(0.64, start=tmp_path / "fine.zarr", name="st3p")
    assert distance(of_st3p, solve(0.64, name="st3p")) < 2e-4


def test_a_start_in_another_cell_is_refused(tmp_path):
    stdask.run({"system": {"structure": aluminium()}}, tmp_path / "al.zarr")
    tables = {"system": {"structure": aluminium((2, 1, 1))}, "scf": {"start": tmp_path / "al.zarr"}}
    with pytest.raises(stdask.InputError, match=r"scf\.start: .* has the cell"):
        stdask.run(tables)


def test_fields_beyond_the_memory_spill_and_give_the_same_result(slab, uninterrupted, monkeypatch):
    from stdask.parallel import executor, spill

    written = []
    write = spill.Spill._write
    monkeypatch.setattr(spill.Spill, "_write", lambda *a: written.append(write(*a)))
    monkeypatch.setattr(executor, "room_for_blocks", lambda _: 200_000)
    assert np.array_equal(stdask.run(slab).density, uninterrupted.density)
    assert written


def test_a_job_that_cannot_fit_is_refused(slab):
    slab.write_text('[system]\nstructure = "slab.xyz"\nrepeat = [150, 150, 4]\n')
    assert "does not fit" in command("run", slab, "--memory", "8GB", status=2).stderr
    assert not list(slab.parent.glob("*.zarr*"))


def test_a_folder_s_name_is_no_url(tmp_path):
    output = tmp_path / "run #1?" / "al.zarr"
    output.parent.mkdir()
    assert charge(stdask.run({"system": {"structure": aluminium()}}, output)) == pytest.approx(12)
