"""Whatever ends a run, its successor reaches the same result, and nothing is lost."""

import json
import math
import os
import signal
import subprocess
import time
from dataclasses import asdict, replace

import pytest
import xarray as xr
from cases import distance
from command import SLAB, all_ended, await_iteration, started, stdask, wait_for, words

import stdask as package
from stdask.storage import lock


def result(slab):
    return xr.open_zarr(slab.with_suffix(".zarr"))


def work(slab):
    return slab.with_suffix(".zarr.work")


def stop_at_limit(slab, iterations):
    slab.write_text(SLAB + f"max_iterations = {iterations}\n")
    with pytest.warns(package.StdaskWarning, match="not converged"):
        package.run(slab, slab.with_suffix(".zarr"))
    slab.write_text(SLAB)


@pytest.mark.parametrize("moment", range(10))
def test_a_kill_at_any_moment(slab, uninterrupted, moment):
    """Even moments lie between two writes, and odd ones inside a checkpoint's or the result's."""
    iteration = math.ceil(moment / 9 * (uninterrupted.iterations - 2))
    with started("run", slab) as run:
        if moment == 0:
            wait_for(work(slab).exists)
        elif moment == 9:
            wait_for((work(slab) / "draft/restart").exists, pause=0.001)
        else:
            await_iteration(run, iteration)
        if moment % 2:
            wait_for((work(slab) / "draft/density").exists, pause=0.001)
        elif moment:
            wait_for((work(slab) / f"checkpoint-{iteration}").exists, pause=0.001)
        run.kill()
        assert run.wait() == -signal.SIGKILL
    assert not slab.with_suffix(".zarr").exists()
    resumed = package.run(slab, slab.with_suffix(".zarr"), resume=True)
    assert distance(resumed, uninterrupted) < 1e-7
    assert resumed.iterations == uninterrupted.iterations
    assert not work(slab).exists()


@pytest.mark.parametrize(
    ("number", "flags"),
    [(signal.SIGUSR1, []), (signal.SIGTERM, []), (signal.SIGINT, ["--workers", 2])],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_signal_saves_the_state_and_exits_3(slab, uninterrupted, number, flags):
    slab.write_text(SLAB.replace("checkpoint_interval = 0", "checkpoint_interval = 1e6"))
    with started("run", slab, *flags) as run:
        await_iteration(run, 2)
        family = run.children(recursive=True)
        os.killpg(run.pid, number)
        _, errors = run.communicate(timeout=120)
        assert (run.returncode, errors.count("\n")) == (3, 1), errors
        assert f"Stopped by {number.name}. The state after iteration" in errors
        assert all_ended(family)
    facts = json.loads(stdask("info", slab.with_suffix(".zarr"), "--json").stdout)
    assert (facts["state"], facts["checkpoint"]) == ("stopped", True)
    assert "--resume" in stdask("run", slab, status=2).stderr
    assert "Resuming after iteration" in stdask("run", slab, "--resume").stdout
    assert distance(result(slab), uninterrupted) < 1e-6


def test_the_iteration_limit_leaves_a_result_and_resumes_in_other_chunks(slab, uninterrupted):
    slab.write_text(SLAB + "max_iterations = 2\n")
    assert "continue with --resume" in stdask("run", slab, status=3).stdout
    assert (result(slab).converged, result(slab).iterations) == (False, 2)
    stdask("run", slab, "--resume", status=3)
    assert result(slab).iterations == 4
    slab.write_text(SLAB.replace("[20, 20, 25]", "[11, 20, 40]"))
    stdask("run", slab, "--resume", "--workers", 2)
    assert result(slab).iterations == uninterrupted.iterations
    assert distance(result(slab), uninterrupted) < 1e-5


def test_resume_starts_afresh_and_then_leaves_the_result_alone(slab):
    stdask("run", slab, "--resume")
    files = {path: path.stat().st_mtime_ns for path in slab.with_suffix(".zarr").rglob("*")}
    assert "nothing to do" in stdask("run", slab, "--resume").stdout
    assert "--overwrite" in stdask("run", slab, status=2).stderr
    assert files == {path: path.stat().st_mtime_ns for path in slab.with_suffix(".zarr").rglob("*")}


def test_a_tighter_tolerance_continues_a_converged_result(slab):
    slab.write_text(SLAB.replace("1e-6", "1e-3"))
    package.run(slab, slab.with_suffix(".zarr"))
    slab.write_text(SLAB)
    assert package.run(slab, slab.with_suffix(".zarr"), resume=True).residual < 1e-6


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("halo = 8", "halo = 8\nsmearing = 0.01", "method.smearing was 0 and is 0.01"),
        ("spacing = 0.6", "spacing = 0.5", "grid.shape was"),
        ("[system]", "[system]\ncharge = 1", "system.charge was 0 and is 1"),
    ],
)
def test_other_physics_is_refused_by_name(slab, finished, old, new, message):
    package.run(slab, slab.with_suffix(".zarr")) if finished else stop_at_limit(slab, 1)
    slab.write_text(SLAB.replace(old, new))
    with pytest.raises(package.InputError, match=message):
        package.run(slab, slab.with_suffix(".zarr"), resume=True)
    assert package.run(slab, slab.with_suffix(".zarr"), overwrite=True).converged


@pytest.mark.parametrize(
    "damage", [os.remove, lambda path: path.write_bytes(path.read_bytes()[::-1])]
)
def test_a_damaged_checkpoint_is_not_read_as_data(slab, damage):
    stop_at_limit(slab, 2)
    damage(next(work(slab).glob("checkpoint-*/step_0/c/0/0/1")))
    with pytest.raises(package.InputError, match="is damaged"):
        package.run(slab, slab.with_suffix(".zarr"), resume=True)


def test_overwrite_spares_a_folder_that_is_no_store(slab):
    with pytest.raises(package.InputError, match="is no Zarr store"):
        package.run(slab, slab.parent, overwrite=True)
    assert slab.exists()


def test_two_runs_cannot_write_one_output(slab):
    with started("run", slab) as first:
        await_iteration(first, 1)
        first.suspend()
        assert f"process {first.pid}" in stdask("run", slab, "--overwrite", status=2).stderr
        assert stdask("info", slab.with_suffix(".zarr")).stdout.split()[:2] == ["state", "running,"]
        first.resume()
        assert first.wait(120) == 0


def test_a_lock_from_another_node_holds_while_it_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    elsewhere = json.dumps(asdict(replace(lock.Owner.this_process(), host="another")))
    with lock.locked(tmp_path) as held:
        held.file.write_text(elsewhere)
        with pytest.raises(lock.Locked, match="on another"), lock.locked(tmp_path):
            pass
    time.sleep(0.1)
    os.utime(held.file, (0, 0))
    with lock.locked(tmp_path) as successor:
        assert successor.is_held()


def test_a_full_disk_leaves_the_previous_checkpoint_whole(slab, uninterrupted):
    disk = slab.parent / "disk"
    disk.mkdir()
    script = (
        'mount -t tmpfs -o size=1500k none disk || exit 77; "$@"; s=$?; cp -r disk kept; exit $s'
    )
    command = ["unshare", "--mount", "--map-root-user", "sh", "-c", script, "sh"]
    command += words(["run", slab, "-o", disk / "slab.zarr"])
    reply = subprocess.run(["env", *command], cwd=slab.parent, capture_output=True, text=True)
    if not (slab.parent / "kept").exists():
        pytest.skip(f"needs a mount namespace: {reply.stderr}")
    assert "the disk is full; any earlier one is kept" in reply.stderr
    assert (reply.returncode, "Traceback" in reply.stderr) == (1, False), reply.stderr
    resumed = stdask("run", slab, "-o", slab.parent / "kept/slab.zarr", "--resume")
    assert "Resuming after iteration" in resumed.stdout
    assert distance(xr.open_zarr(slab.parent / "kept/slab.zarr"), uninterrupted) < 1e-6
