"""`stdask neb` and `stdask eos` as a user runs them, with real self-consistent loops."""

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.optimize import BFGS
from ase.units import Bohr, Hartree
from command import in_process

import stdask
from stdask.storage.result import open_result

METHOD = {"name": "wang-teter"}
HOP = """
[system]
structure = "start.traj"
[method]
name = "wang-teter"
[neb]
path = "path.traj"
"""
SCALED = """
[system]
structure = "al.traj"
[method]
name = "wang-teter"
[eos]
relax = false
"""


def vacancy(share):
    atoms = bulk("Al", a=4.05).repeat((3, 2, 2))
    site = atoms.pop(0).position
    atoms.positions[3] += share * (site - atoms.positions[3])
    atoms.constraints = FixAtoms([index for index in range(len(atoms)) if index != 3])
    return atoms


def relaxed_energy(atoms):
    atoms.calc = stdask.Calculator(method=METHOD)
    BFGS(atoms, logfile=None).run(0.01)
    return atoms.get_potential_energy()


def test_a_path_that_is_resumed_ends_at_the_saddle(tmp_path):
    vacancy(0).write(tmp_path / "start.traj")
    ase.io.write(tmp_path / "path.traj", [vacancy(share) for share in (0, 0.4, 1)])
    (tmp_path / "hop.toml").write_text(HOP + "max_steps = 2")
    assert "1 image" in in_process("plan", "hop.toml", cwd=tmp_path).stdout
    paused = in_process("neb", "hop.toml", "--threads", 1, status=3, cwd=tmp_path)
    assert "raise neb.max_steps" in paused.stdout

    (tmp_path / "hop.toml").write_text(HOP)
    in_process("neb", "hop.toml", "--threads", 1, "--resume", cwd=tmp_path)
    path = open_result(tmp_path / "hop.zarr")
    barrier = relaxed_energy(vacancy(0.5)) - relaxed_energy(vacancy(0))
    assert path.converged and path.barrier * Hartree == pytest.approx(barrier, abs=0.002)
    assert f"{path.barrier * Hartree:.4f} eV" in in_process("info", "hop.zarr", cwd=tmp_path).stdout
    again = in_process("neb", "hop.toml", "--threads", 1, "--resume", cwd=tmp_path)
    assert "nothing to do" in again.stdout

    in_process("export", "hop.zarr", "images.traj", cwd=tmp_path)
    images = ase.io.read(tmp_path / "images.traj", ":")
    assert [atoms.get_potential_energy() for atoms in images] == pytest.approx(
        path.image_energy.values * Hartree
    )
    assert images[1].positions == pytest.approx(path.image_positions.values[1] * Bohr)
    assert len(images[1].constraints[0].index) == 10


def test_a_plain_run_at_the_fitted_volume_has_no_pressure(tmp_path):
    bulk("Al", a=4.0).write(tmp_path / "al.traj")
    (tmp_path / "al.toml").write_text(SCALED)
    reply = in_process("eos", "al.toml", "--threads", 1, cwd=tmp_path)
    assert "neither its atoms nor its shape were relaxed" in reply.stdout
    assert "fitted to the scaled crystal" in in_process("info", "al.zarr", cwd=tmp_path).stdout
    in_process("export", "al.zarr", "POSCAR", cwd=tmp_path)
    atoms, curve = ase.io.read(tmp_path / "POSCAR"), open_result(tmp_path / "al.zarr")
    atoms.calc = stdask.Calculator(method=METHOD)
    assert np.abs(atoms.get_stress()).max() < 5e-4 * curve.bulk_modulus * Hartree / Bohr**3
    assert curve.bulk_modulus_by_stress == pytest.approx(curve.bulk_modulus, rel=0.005)


def test_a_charged_cell_has_no_pressure_to_go_by():
    tables = {"system": {"structure": bulk("Al", cubic=True), "charge": 1}, "method": METHOD}
    for job, table in ((stdask.eos, {}), (stdask.md, {"md": {"ensemble": "npt"}})):
        with pytest.raises(stdask.InputError, match="zero of its potential"):
            job(tables | table)
    with pytest.warns(stdask.StdaskWarning) as said:
        stdask.relax(tables | {"relax": {"cell": True, "max_steps": 1}})
    assert any("zero of its potential" in str(warning.message) for warning in said)
