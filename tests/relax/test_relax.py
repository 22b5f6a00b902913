"""`stdask relax` finds the minimum, keeps to constraints, and survives whatever stops it."""

import json
import os
import shutil
import signal
from itertools import count

import ase.io
import numpy as np
import pytest
import xarray as xr
from ase.build import bulk
from ase.constraints import FixAtoms, FixScaled
from ase.units import Bohr, GPa, Hartree
from command import in_process
from command import stdask as in_subprocess

import stdask
from stdask.cli.relax_report import RelaxReport
from stdask.job.run import Run
from stdask.parallel.executor import WorkerLost
from stdask.solvers.kohn_sham.plane_waves.method import PlaneWaveMethod
from stdask.storage.checkpoint import Checkpoints

INPUT = """\
[system]
structure = "POSCAR"
pseudopotentials = "builtin"
[method]
name = "kohn-sham"
cutoff = 4
kpoints = [2, 2, 2]
smearing = 0.05
[relax]
"""


def write_input(folder, keys="", atoms=None, text=INPUT):
    if atoms is None:
        atoms = bulk("Al", a=4.05, cubic=True)
        atoms.rattle(0.03, seed=1)
        atoms.constraints = FixAtoms([0])
    atoms.write(folder / "POSCAR")
    if text.endswith("[relax]\n") and "max_force" not in keys:
        text += 'max_force = "0.01 eV/angstrom"\n'
    (folder / "al.toml").write_text(text + keys)
    return folder / "al.toml"


def opened(source):
    return xr.load_dataset(source.with_suffix(".zarr"), engine="zarr")


def facts_of(source):
    return json.loads(in_process("info", source.with_suffix(".zarr"), "--json").stdout)


def assert_same_path(source, reference):
    result, expected = opened(source), opened(reference)
    assert result.converged
    assert result.step_positions.values == pytest.approx(expected.step_positions.values, abs=2e-3)
    assert result.step_energy.values == pytest.approx(expected.step_energy.values, abs=2e-5)
    assert not list(source.parent.glob("*.work/checkpoint*"))
    assert not list(source.parent.glob("*.work/steps"))


@pytest.fixture(scope="module")
def relaxed(tmp_path_factory):
    """An input with its result. Folders beside it hold what a kill would have left at each sync."""
    folder, moments, done = tmp_path_factory.mktemp("relaxed"), count(), []
    source = write_input(folder)

    def snapshot(_descriptor):
        if (moment := next(moments)) % 7 == 0:
            copy = folder.with_name(f"{folder.name}-{moment:04d}-{len(done)}")
            shutil.copytree(folder, copy, ignore=shutil.ignore_patterns("lock*"))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", snapshot)
        patch.setattr(RelaxReport, "stepped", lambda _, number, step: done.append(number))
        assert "Relaxed in" in in_process("relax", source).stdout
    return source


def test_the_atoms_find_their_lattice(relaxed):
    result = opened(relaxed)
    start = ase.io.read(relaxed.with_name("POSCAR"))
    lattice = bulk("Al", a=4.05, cubic=True).positions + start.positions[0]
    offsets = (result.positions.values * Bohr - lattice + 2) % 4.05 - 2
    assert np.abs(offsets).max() < 0.015
    assert np.ptp(result.step_positions.values[:, 0], axis=0).max() < 1e-12


def test_the_result_is_that_of_the_last_step(relaxed):
    result = opened(relaxed)
    assert (result.converged, result.format_version) == (True, 1)
    assert result.step_max_force[-1] < 0.01 * Bohr / Hartree < result.step_max_force[0]
    for name in ("positions", "forces"):
        assert (result[f"step_{name}"].values[-1] == result[name].values).all()
    assert result.step_energy[-1] == result.energy


def test_a_finished_relaxation_is_not_resumed(relaxed):
    assert "nothing to do" in in_process("relax", relaxed, "--resume").stdout


def test_a_kill_at_any_moment_loses_at_most_the_step_under_way(relaxed):
    copies = sorted(relaxed.parent.parent.glob(f"{relaxed.parent.name}-*"))
    assert len(copies) > 10
    for copy in copies:
        checkpoints = Checkpoints(copy / "al.zarr.work")
        saved = checkpoints.open()["next_number"][0] if checkpoints.latest else 0
        assert saved >= int(copy.name.rpartition("-")[2]) or (copy / "al.zarr").exists()
    for copy in (copies[len(copies) // 4], copies[-1]):
        in_process("relax", copy / "al.toml", "--resume")
        assert_same_path(copy / "al.toml", relaxed)


def test_a_signal_saves_the_step_under_way(relaxed, tmp_path, monkeypatch):
    source, iterated = write_input(tmp_path), RelaxReport.iterated
    steps = []

    def signal_in_step_1(report, number, record):
        iterated(report, number, record)
        if (len(steps), number) == (1, 2):
            signal.raise_signal(signal.SIGUSR1)

    with monkeypatch.context() as patch:
        patch.setattr(RelaxReport, "stepped", lambda _, number, step: steps.append(step))
        patch.setattr(RelaxReport, "iterated", signal_in_step_1)
        assert "iteration 1 is saved" in in_process("relax", source, status=3).stderr
    result = source.with_suffix(".zarr")
    assert "stopped, after 1 iteration of step 1" in in_process("info", result).stdout
    in_process("plot", result, "--kind", "convergence")
    assert "unfinished" in in_process("relax", source, status=2).stderr
    assert "belongs to `stdask relax`" in in_process("run", source, "--resume", status=2).stderr
    assert "Resuming after iteration 1" in in_process("relax", source, "--resume").stdout
    assert_same_path(source, relaxed)


def test_it_goes_on_after_its_limits(relaxed, tmp_path):
    source = write_input(tmp_path, "[scf]\nmax_iterations = 1")
    assert "NOT CONVERGED in step 0" in in_process("relax", source, status=3).stdout
    write_input(tmp_path, "max_steps = 1")
    assert "NOT RELAXED after 1 step" in in_process("relax", source, "--resume", status=3).stdout
    assert (facts_of(source)["converged"], facts_of(source)["steps"]) == (False, 2)
    write_input(tmp_path, "fixed = [1]")
    assert "relax.fixed was" in in_process("relax", source, "--resume", status=2).stderr
    write_input(tmp_path, 'max_force = "9 eV/A"')
    assert "Relaxed in 1 step" in in_process("relax", source, "--resume").stdout
    write_input(tmp_path)
    in_process("relax", source, "--resume")
    assert_same_path(source, relaxed)


def test_a_lost_worker_repeats_one_step(relaxed, tmp_path, monkeypatch):
    calls, contents = count(), Run.contents

    def fail_in_step_1(*arguments):
        if next(calls) == 1:
            raise WorkerLost
        return contents(*arguments)

    monkeypatch.setattr(Run, "contents", fail_in_step_1)
    source = write_input(tmp_path)
    assert "A worker was lost" in in_process("relax", source).stdout
    assert_same_path(source, relaxed)


def test_mpi_takes_the_same_path(relaxed, tmp_path):
    source = write_input(tmp_path, "max_steps = 1\n[grid]\nchunks = [8, 15, 15]")
    assert in_subprocess("relax", source, ranks=3, status=3).stderr == ""
    expected = opened(relaxed).step_energy.values[:2]
    assert opened(source).step_energy.values == pytest.approx(expected, abs=1e-6)


def test_a_free_cell_ends_where_a_fresh_run_finds_no_stress(tmp_path):
    text = INPUT.replace("[2, 2, 2]", "[3, 3, 3]\nfragment = inf")
    source = write_input(tmp_path, "cell = true\nmax_steps = 2", bulk("Al", a=4.3), text)
    in_process("relax", source, status=3)
    write_input(tmp_path, "cell = true", bulk("Al", a=4.3), text)
    assert "set up afresh" in in_process("relax", source, "--resume").stdout
    in_process("export", source.with_suffix(".zarr"), tmp_path / "POSCAR", "--overwrite")
    fresh, result = stdask.run(source), opened(source)
    assert np.abs(fresh.stress).max() * Hartree / Bohr**3 < 0.1 * GPa
    assert fresh.density.shape == result.density.shape
    assert fresh.energy == pytest.approx(result.energy, abs=1e-6)
    assert abs(np.linalg.det(result.cell)) < 0.9 * np.linalg.det(result.step_cell[0])


def test_selective_dynamics_follows_oblique_cell_vectors(tmp_path):
    atoms = bulk("Al", a=4.05).repeat((2, 1, 1))
    atoms.positions[1] += [0.15, 0.1, 0.1]
    atoms.constraints = [FixAtoms([0]), FixScaled([1], (True, False, True))]
    source = write_input(tmp_path, 'max_force = "5 meV/angstrom"', atoms)
    in_process("relax", source)
    in_process("export", source.with_suffix(".zarr"), tmp_path / "CONTCAR")
    final = ase.io.read(tmp_path / "CONTCAR")
    moves = final.get_scaled_positions(wrap=False) - atoms.get_scaled_positions()
    assert (np.abs(moves - moves.round()) > 1e-9).tolist() == [[0, 0, 0], [0, 1, 0]]
    force = opened(source).forces.values[1] * Hartree / Bohr
    assert abs(force @ atoms.cell[1]) / atoms.cell.lengths()[1] < 5e-3 < np.linalg.norm(force)
    assert final.constraints[0].mask.tolist() == [True, False, True]
    reply = in_process("export", source.with_suffix(".zarr"), tmp_path / "a.extxyz")
    assert "cannot hold the directions" in reply.stderr


def test_a_trajectory_has_every_step(relaxed, tmp_path):
    store, result = relaxed.with_suffix(".zarr"), opened(relaxed)
    for name in ("all.extxyz", "all.xyz.gz", "all.traj"):
        in_process("export", store, tmp_path / name)
        frames = ase.io.read(tmp_path / name, ":")
        assert frames[0].constraints[0].index.tolist() == [0]
        found = [atoms.get_forces(apply_constraint=False) * Bohr / Hartree for atoms in frames]
        assert np.array(found) == pytest.approx(result.step_forces.values, abs=1e-8)
        energy = frames[-1].get_potential_energy(force_consistent=True)
        assert energy == pytest.approx(result.energy * Hartree)


def test_other_formats_get_the_last_step(relaxed, tmp_path):
    store, result = relaxed.with_suffix(".zarr"), opened(relaxed)
    for name, *flags in (
        ["a.cif"],
        ["POSCAR"],
        ["a.vasp", "--format", "vasp"],
        ["a.xyz", "--final"],
    ):
        in_process("export", store, tmp_path / name, *flags)
        [atoms] = ase.io.read(tmp_path / name, ":")
        offsets = (atoms.positions - result.positions.values * Bohr + 2) % 4.05 - 2
        assert np.abs(offsets).max() < 1e-5


def test_an_export_that_the_format_cannot_hold_is_refused(relaxed, tmp_path):
    store = relaxed.with_suffix(".zarr")
    refusal = in_process("export", store, tmp_path / "CONTCAR", "--trajectory", status=2)
    assert "one frame" in refusal.stderr
    assert "no format" in in_process("export", store, tmp_path / "a.what", status=2).stderr


def test_info_and_plot_show_the_steps(relaxed, tmp_path):
    store, result = relaxed.with_suffix(".zarr"), opened(relaxed)
    assert f"relaxed in {result.steps - 1} steps" in in_process("info", store).stdout
    in_process("plot", store, "--kind", "convergence", "-o", tmp_path / "steps.svg")
    assert "largest force" in (tmp_path / "steps.svg").read_text()


def test_it_warns_of_a_limit_below_the_error_of_the_forces(tmp_path, monkeypatch):
    monkeypatch.setattr(PlaneWaveMethod, "force_error", 1e-3)
    reply = in_process("relax", write_input(tmp_path, "fixed = [0, 1, 2, 3]"))
    assert reply.stderr.count("below the 0.051 eV/angstrom") == 1
    assert "Relaxed in 0 steps" in reply.stdout


def test_submit_queues_a_relaxation(tmp_path):
    source = write_input(tmp_path)
    assert ' relax "$input"' in in_process("submit", source, "--dry-run").stdout
    assert ' run "$input"' in in_process("submit", source, "--dry-run", "--no-relax").stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (INPUT + "fixed = [4]", "no atom 4"),
        (INPUT + "fixed = [-1]", "must not be negative"),
        (INPUT + "fixed = 1", "must be a list"),
        (INPUT + 'max_force = "0.03 eV"', "is an energy"),
        (INPUT + "fmax = 0.03", "unknown key"),
        (INPUT.replace("[method]", 'boundary = "open"\n[method]') + "cell = true", "open box"),
        (INPUT[: INPUT.index("[method]")], 'use the method "kohn-sham"'),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, text, message):
    assert message in in_process("relax", write_input(tmp_path, text=text), status=2).stderr
    assert not list(tmp_path.glob("*.zarr*"))
