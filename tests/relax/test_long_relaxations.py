"""A step costs the same work however many came before it, and the log of steps can be trusted."""

import errno
import json
import os
import shutil
import signal
import stat
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
import zarr
from ase.build import bulk
from command import in_process
from zarr.storage import LocalStore

from stdask.cli.relax_report import RelaxReport
from stdask.job.stepping.optimiser import Optimiser
from stdask.storage import step_log
from stdask.storage.checkpoint import Checkpoints
from stdask.storage.step_log import StepLog

INPUT = """\
[system]
structure = "al.xyz"
[method]
name = "wang-teter"
[scf]
checkpoint_interval = 1e6
[relax]
max_force = 1e-12
max_steps = {}
"""


def resume(folder, last_step, status=3):
    (folder / "al.toml").write_text(INPUT.format(last_step))
    return in_process("relax", folder / "al.toml", "--resume", status=status)


def energies(store):
    return xr.open_zarr(store).step_energy.values.tolist()


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """A folder with a relaxation that a signal has stopped after steps 0 and 1."""
    folder, atoms = tmp_path_factory.mktemp("stopped"), bulk("Al", a=4.05).repeat((2, 1, 1))
    atoms.rattle(0.1, seed=1)
    atoms.write(folder / "al.xyz")

    def stop_after_step_1(_report, number, _step):
        if number == 1:
            signal.raise_signal(signal.SIGUSR1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RelaxReport, "stepped", stop_after_step_1)
        resume(folder, 100)
    return folder


@pytest.fixture
def folder(stopped, tmp_path):
    return shutil.copytree(stopped, tmp_path / "copy")


def test_a_checkpoint_of_format_2_continues(reference, tmp_path, folder):
    shutil.unpack_archive(reference / "format-2.zip", stored := tmp_path / "stored")
    assert "Resuming at step 2" in resume(stored, 4).stdout
    resume(folder, 4)
    assert energies(stored / "al.zarr") == pytest.approx(energies(folder / "al.zarr"), abs=1e-6)


def lengthen(folder, count):
    """As if the atoms had stood still after step 1, until there were so many steps."""
    work = folder / "al.zarr.work"
    first, second = StepLog(work / "steps", 2)
    StepLog.of_steps(
        work / "steps", [first, *(replace(second, seconds=n) for n in range(1, count))]
    )
    zarr.open_group(Checkpoints(work).latest)["next_number"][0] = count


def work_of_three_more_steps(folder, count):
    """Counters for the resume with its first step, for the second step, and for the third."""
    counters, get, slope = [Counter()], LocalStore.get, Optimiser._filtered

    def count_bytes(descriptor):
        facts = os.fstat(descriptor)
        counters[-1].update(files=1, bytes=facts.st_size * stat.S_ISREG(facts.st_mode))

    def count_reads(store, key, *arguments, **keywords):
        counters[-1]["chunks read"] += key.startswith("step_") and "/c/" in key
        return get(store, key, *arguments, **keywords)

    def count_geometries(optimiser, atoms):
        counters[-1]["optimiser"] += 1
        return slope(optimiser, atoms)

    def next_step(_report, _number, _step):
        if (progress := folder / "al.zarr.work/progress.json").exists():
            counters[-1]["progress bytes"] = progress.stat().st_size
        counters[-1]["files in the log"] = len(list(folder.glob("*.work/steps/**/*")))
        counters.append(Counter())

    lengthen(folder, count)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", count_bytes)
        patch.setattr(LocalStore, "get", count_reads)
        patch.setattr(Optimiser, "_filtered", count_geometries)
        patch.setattr(RelaxReport, "stepped", next_step)
        assert f"Resuming at step {count}." in resume(folder, count + 2).stdout
    return counters[:3]


@pytest.fixture(scope="module")
def long(stopped, tmp_path_factory):
    """By the number of earlier steps: the folder, and the work that was counted in it."""
    runs = {}
    for count in (500, 2000):
        folder = shutil.copytree(stopped, tmp_path_factory.mktemp("long") / "copy")
        runs[count] = folder, work_of_three_more_steps(folder, count)
    return runs


def test_step_2001_takes_the_work_of_step_501(long):
    early, late = (long[count][1][1] for count in (500, 2000))
    assert early["optimiser"] == late["optimiser"] == 2
    for name in ("files", "chunks read"):
        assert late[name] == early[name] > 0
    assert late["bytes"] == pytest.approx(early["bytes"], rel=0.01)
    assert 0 < late["progress bytes"] < 5000
    assert late["files in the log"] < 2000 / 10


def test_a_resume_and_a_result_take_work_linear_in_the_steps(long):
    (early_resume, _, early_result), (late_resume, _, late_result) = (w for _, w in long.values())
    assert late_resume["optimiser"] == early_resume["optimiser"] < 40
    assert late_resume["bytes"] == pytest.approx(early_resume["bytes"], rel=0.01)
    assert late_resume["chunks read"] <= 4 * early_resume["chunks read"]
    for name in ("bytes", "chunks read"):
        assert late_result[name] <= 4 * early_result[name]


def test_the_result_has_every_step_once_and_the_log_is_gone(long):
    folder, _ = long[2000]
    result = xr.open_zarr(folder / "al.zarr")
    assert result.steps == result.sizes["step"] == 2003
    assert result.step_seconds.values[1:2000].tolist() == list(range(1, 2000))
    assert np.flatnonzero(result.step_renewed).tolist() == [0]
    assert not (folder / "al.zarr.work").exists()


def test_a_long_result_goes_on(long, tmp_path):
    folder = shutil.copytree(long[500][0], tmp_path / "copy")
    before = energies(folder / "al.zarr")
    resume(folder, 504)
    assert energies(folder / "al.zarr")[:-2] == before


def test_the_steps_can_be_read_while_the_job_runs(folder, monkeypatch):
    seen = []

    def look(_report, number, step):
        if number == 2:
            seen.extend([energies(folder / "al.zarr.work/steps"), step.energy])

    facts = json.loads(in_process("info", folder / "al.zarr", "--json").stdout)
    monkeypatch.setattr(RelaxReport, "stepped", look)
    resume(folder, 3)
    logged, last = seen
    assert logged == energies(folder / "al.zarr")[:3] and logged[-1] == last
    assert [step["energy"] for step in facts["step_history"]] == logged[:2]


def test_steps_that_no_checkpoint_counts_are_replaced(folder):
    log = StepLog(folder / "al.zarr.work/steps", 2)
    first, second = log
    replace(log, waiting=(replace(second, energy=0.0),) * 300).flushed()
    resume(folder, 3)
    found = energies(folder / "al.zarr")
    assert len(found) == 4 and found[:2] == [first.energy, second.energy] and 0 not in found


def test_steps_wait_while_the_disk_is_full(folder, monkeypatch):
    replacing = step_log.replacing

    def fail_once(*_path, **_options):
        monkeypatch.setattr(step_log, "replacing", replacing)
        raise OSError(errno.ENOSPC, "")

    monkeypatch.setattr(step_log, "replacing", fail_once)
    assert "the disk is full" in resume(folder, 4).stderr
    found = energies(folder / "al.zarr")
    assert len(found) == 5 and np.isfinite(found).all()


@pytest.mark.parametrize(
    "damage",
    [
        shutil.rmtree,
        lambda log: (log / "step_renewed/c/0").unlink(),
        lambda log: (log / "step_forces/c/0/0/0").write_bytes(bytes(12292)),
        lambda log: StepLog.of_steps(log, list(StepLog(log, 1))),
    ],
    ids=["removed", "a chunk lost", "a chunk changed", "too short"],
)
def test_a_damaged_log_is_refused(folder, damage):
    damage(folder / "al.zarr.work/steps")
    assert "is damaged" in resume(folder, 3, status=2).stderr


@pytest.mark.parametrize(("command", "status"), [("run", 0), ("relax", 3)])
def test_overwriting_leaves_nothing_of_the_log(folder, command, status):
    bulk("Al", a=4.05).repeat((3, 1, 1)).write(folder / "al.xyz")
    (folder / "al.toml").write_text(INPUT.format(1))
    in_process(command, folder / "al.toml", "--overwrite", status=status)
    assert not (folder / "al.zarr.work").exists()
