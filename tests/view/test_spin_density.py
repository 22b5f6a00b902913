"""`plot` and `export` of a result with spin."""

import numpy as np
import pytest
from ase import Atoms
from ase.io.xsf import read_xsf
from ase.units import Bohr
from command import in_process

import stdask


def test_the_spin_density_is_shown_in_the_units_of_a_density(tmp_path):
    atoms = Atoms("Na", cell=[3.5] * 3, pbc=True)
    system = {"structure": atoms, "spin": True, "magnetization": 0.5}
    tables = {"system": system, "method": {"name": "tf"}, "interaction": {"xc": "none"}}
    path = tmp_path / "na.zarr"
    result = stdask.run(tables, path)
    in_process("export", path, tmp_path / "m.xsf", "--variable", "spin_density")
    with (tmp_path / "m.xsf").open() as file:
        values = read_xsf(file, read_data=True)[0][:-1, :-1, :-1]
    assert values * Bohr**3 == pytest.approx(np.asarray(result.spin_density), rel=1e-4, abs=1e-12)
    assert values.mean() * 3.5**3 == pytest.approx(0.5, rel=1e-4)
    in_process("plot", path, "--variable", "spin-density", "-o", tmp_path / "m.svg")
    assert "spin density / bohr⁻³" in (tmp_path / "m.svg").read_text("utf-8")
    assert "magnetization 0.500000" in in_process("info", path).stdout


def test_a_spinless_result_has_none(results):
    reply = in_process("plot", results / "trap.zarr", "--variable", "spin_density", status=2)
    assert "without spin = true" in reply.stderr
