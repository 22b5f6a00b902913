"""`stdask phonons` from its input to its exports, with real loops."""

import json

import ase.io
import numpy as np
import phonopy
import pytest
import xarray
from ase import Atoms, units
from ase.build import bulk
from command import in_process

import stdask
from stdask.errors import InputError, StdaskWarning
from stdask.job.studies.phonons import spectrum
from stdask.job.studies.phonons.crystal import TERAHERTZ
from stdask.system.structure import DALTON

CRYSTAL = """
[system]
structure = "al.xyz"
[method]
name = "wang-teter"
[phonons]
supercell = [2, 2, 2]
"""


@pytest.fixture(scope="module", autouse=True)
def coarse_mesh():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spectrum, "_MESH_MODES", 4000)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("phonons")
    bulk("Al", a=4.05).write(folder / "al.xyz")
    (folder / "al.toml").write_text(CRYSTAL)
    in_process("phonons", "al.toml", "--threads", 1, cwd=folder)
    return folder


def at_x(result):
    return result.frequencies.values[result.labels[1][0]]


def test_a_frequency_is_that_of_the_frozen_phonons_energy(folder):
    atoms = bulk("Al", a=4.05, cubic=True)
    atoms.calc = stdask.Calculator(method={"name": "wang-teter"}, grid={"shape": [24] * 3})
    at_rest, amplitude = atoms.get_potential_energy(), 0.02
    atoms.positions[:, 0] += amplitude * np.where(atoms.positions[:, 0] > 1, 1, -1)
    energy = (atoms.get_potential_energy() - at_rest) / units.Hartree
    inertia = atoms.get_masses().sum() * DALTON * (amplitude / units.Bohr) ** 2
    longitudinal = at_x(xarray.open_zarr(folder / "al.zarr"))[2]
    assert longitudinal == pytest.approx((2 * energy / inertia) ** 0.5, rel=3e-3)


def test_phonopy_goes_on_from_the_export(folder):
    for name in ("al.yaml", "displaced.extxyz"):
        in_process("export", "al.zarr", name, cwd=folder)
    loaded = phonopy.load(folder / "al.yaml").run_qpoints([[0.5, 0, 0.5]]).frequencies[0]
    assert loaded * TERAHERTZ == pytest.approx(at_x(xarray.open_zarr(folder / "al.zarr")), rel=1e-5)
    forth, back = ase.io.read(folder / "displaced.extxyz", ":")
    step = forth.positions - back.positions
    assert np.linalg.norm(step) == pytest.approx(0.02) and np.vdot(step, forth.get_forces()) < 0


def test_a_resume_analyses_the_stored_forces_anew_but_keeps_their_supercell(folder):
    (folder / "path.toml").write_text(CRYSTAL + 'path = "GXL"')
    before = xarray.open_zarr(folder / "al.zarr").load()
    after = stdask.phonons(folder / "path.toml", folder / "al.zarr", resume=True)
    assert after.path == "GXL" and after.seconds == before.seconds
    (folder / "larger.toml").write_text(CRYSTAL.replace("[2, 2, 2]", "[3, 3, 3]"))
    with pytest.raises(InputError, match=r"phonons\.supercell"):
        stdask.phonons(folder / "larger.toml", folder / "al.zarr", resume=True)


def test_a_molecule_has_its_modes_and_their_animation(tmp_path):
    def solved(masses):
        atoms = Atoms("H2", [[0, 0, 0], [0.46, 0.42, 0.46]], masses=masses)
        method = {"name": "kohn-sham", "cutoff": 8}
        tables = {"system": {"structure": atoms, "vacuum": 4}, "method": method}
        with pytest.warns(StdaskWarning, match="not quite relaxed"):
            return stdask.phonons(tables, tmp_path / "h2.zarr", resume=True).frequencies.values

    [light], [heavy] = solved([1, 1]), solved([1, 2])
    assert not light[:5].any() and 3000 < light[5] * units.Hartree / units.invcm < 4500
    assert heavy[5] == pytest.approx(light[5] * 0.75**0.5, rel=1e-6)
    facts = json.loads(in_process("info", "h2.zarr", "--json", cwd=tmp_path).stdout)
    assert facts["zero_point_energy"] == pytest.approx(heavy[5] / 2, rel=1e-5)

    in_process("plot", "h2.zarr", cwd=tmp_path)
    in_process("export", "h2.zarr", "stretch.xyz", "--mode", 5, cwd=tmp_path)
    bonds = [atoms.get_distance(0, 1) for atoms in ase.io.read(tmp_path / "stretch.xyz", ":")]
    assert np.ptp(bonds) == pytest.approx(2 * 0.25 * 1.5, rel=1e-4)
