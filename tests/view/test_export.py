"""ASE reads each export back."""

import numpy as np
import pytest
import xarray as xr
from ase.calculators.vasp import VaspChargeDensity
from ase.io.cube import read_cube
from ase.io.xsf import read_xsf
from ase.units import Bohr, Hartree
from command import in_process as stdask
from hypothesis import given
from hypothesis import strategies as st
from loading import load

from stdask.view import export as writers
from stdask.view.number_text import number_lines
from stdask.view.stored import StoredField


def read_back(path, periodic):
    """Density, cell, atoms and origin, in atomic units."""
    if path.suffix == ".chgcar":
        file = VaspChargeDensity(str(path))
        return file.chg[0] * Bohr**3, file.atoms[0].cell / Bohr, file.atoms[0], np.zeros(3)
    with path.open() as file:
        if path.suffix == ".cube":
            cube = read_cube(file)
            return cube["data"], cube["atoms"].cell / Bohr, cube["atoms"], cube["origin"] / Bohr
        data, origin, spans, atoms = read_xsf(file, read_data=True)
    steps = np.array(spans) / (np.array(data.shape) - 1)[:, None]
    if periodic:
        assert np.array_equal(data[-1, -1, -1], data[0, 0, 0])
        assert atoms.cell.array == pytest.approx(np.array(spans))
        data = data[:-1, :-1, :-1]
    cell = steps * np.array(data.shape)[:, None] / Bohr
    return data * Bohr**3, cell, atoms, np.array(origin) / Bohr


@pytest.mark.parametrize("kind", ["cube", "xsf", "chgcar"])
@pytest.mark.parametrize("name", ["crystal", "cluster"])
def test_charge_cell_and_atoms(results, tmp_path, monkeypatch, name, kind):
    monkeypatch.setattr(writers, "_SLAB_POINTS", 3000)
    result, path = xr.open_zarr(results / f"{name}.zarr"), tmp_path / f"n.{kind}"
    stored = StoredField.open(results / f"{name}.zarr", "density")
    writers.export_field(stored, writers.GridWindow.of(stored.grid, None, 1), kind, path)
    density, cell, atoms, origin = read_back(path, name == "crystal")
    assert density == pytest.approx(result.density.values, rel=1e-7)
    assert density.mean() * np.linalg.det(cell) == pytest.approx(result.particles, rel=1e-7)
    assert np.array(cell) == pytest.approx(np.array(result.cell), abs=1e-8)
    assert atoms.numbers.tolist() == result.atomic_numbers.values.tolist()
    expected = result.positions.values - result.origin
    assert atoms.positions / Bohr - origin == pytest.approx(expected, abs=1e-8)
    assert load(path).numbers.tolist() == atoms.numbers.tolist()


def test_a_region_of_the_potential_at_a_stride(results, tmp_path):
    result, path = xr.open_zarr(results / "crystal.zarr"), tmp_path / "v.xsf"
    flags = ["--variable", "potential", "--region", "3:20,:,4:", "--stride", 2]
    stdask("export", results / "crystal.zarr", path, *flags)
    values, _, _, origin = read_back(path, periodic=False)
    assert values / Bohr**3 / Hartree == pytest.approx(result.potential.values[3:20:2, ::2, 4::2])
    assert origin == pytest.approx([3 / 32, 0, 4 / 16] @ np.array(result.cell))


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("crystal", ["n.cube", "--stride", 3], "these do: 1, 2"),
        ("crystal", ["n.cube", "--region", "0:99,:,:"], "beyond the grid"),
        ("crystal", ["n.dat"], "gives no format"),
        ("crystal", ["n.cube", "--minus", "cluster.zarr"], "cannot be subtracted"),
        ("trap", ["n.cube"], "is 2D"),
        ("absent", ["n.cube"], "no such result"),
    ],
)
def test_bad_requests_write_nothing(results, name, arguments, message):
    assert message in stdask("export", f"{name}.zarr", *arguments, status=2, cwd=results).stderr
    assert not list(results.glob("*n.*"))


@given(st.lists(st.floats(-1e90, 1e90), min_size=1, max_size=14))
def test_numbers_keep_nine_digits(numbers):
    text = number_lines(np.array([numbers]), 6).decode()
    assert list(map(float, text.split())) == pytest.approx(numbers, rel=6e-9, abs=1e-99)
    assert text.count("\n") == -(-len(numbers) // 6)
