"""Whatever ends a run, its successor reaches the same result, and nothing is lost."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path

import pytest
import xarray as xr
from cases import distance
from command import all_ended, in_process, started, stdask, words
from namespaces import give_up
from thin_slab import (
    SAVED_ONLY_AT_A_SIGNAL,
    THIN_SLAB,
    Hold,
    error_of,
    result,
    uninterrupted,
    write_thin_slab,
)

import stdask as package
from stdask.parallel.layout import Layout
from stdask.solvers.interface import Mixing
from stdask.solvers.trotter.method import TrotterMethod
from stdask.storage import lock
from stdask.storage.checkpoint import Checkpoints

# It freezes at its start and at each step of each save, and dies just before its result appears.
FREEZING_RUN = """\
import os, re, signal, sys, threading
from stdask.cli.app import main

seen = set()

def freeze(event, arguments):
    if event not in ("os.mkdir", "os.rename"):
        return
    if event == "os.rename" and str(arguments[1]).endswith("slab.zarr"):
        os.kill(os.getpid(), signal.SIGKILL)
    path = str(arguments[0])
    if re.search(r"(progress.json.new|/draft[^/]*(/density/c|/restart)?|/checkpoint-.)$", path):
        if (event, path) not in seen:
            seen.add((event, path))
            signal.pthread_kill(threading.get_ident(), signal.SIGSTOP)

sys.addaudithook(freeze)
main()
"""


@pytest.fixture
def slab(tmp_path):
    return write_thin_slab(tmp_path)


@pytest.fixture
def hold(tmp_path, monkeypatch):
    return Hold.install(tmp_path, monkeypatch)


def work(slab):
    return slab.with_suffix(".zarr.work")


def run_to_its_limit(slab, iterations, **options):
    slab.write_text(THIN_SLAB + f"max_iterations = {iterations}\n")
    with pytest.warns(package.StdaskWarning, match="not converged"):
        package.run(slab, slab.with_suffix(".zarr"), **options)
    slab.write_text(THIN_SLAB)


def test_a_kill_at_any_moment(slab, tmp_path_factory):
    """A copy of a frozen run's folder is what a kill at that moment would leave."""
    folders = []
    command = [sys.executable, "-c", FREEZING_RUN, "run", slab]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as run:
        while os.WIFSTOPPED(status := os.waitpid(run.pid, os.WUNTRACED)[1]):
            folders.append(shutil.copytree(slab.parent, tmp_path_factory.mktemp("kill") / "run"))
            run.send_signal(signal.SIGCONT)
    assert os.WTERMSIG(status) == signal.SIGKILL
    # The start, all of the first two saves and of the result's, and the kill itself.
    chosen = [*folders[:8], *folders[-3:], slab.parent]
    for pattern in ("checkpoint-2", "draft*/density", "draft*/restart"):
        assert any(any(work(folder / slab.name).glob(pattern)) for folder in chosen)
    for copy in (folder / slab.name for folder in chosen):
        assert not copy.with_suffix(".zarr").exists()
        copy.write_text(SAVED_ONLY_AT_A_SIGNAL)
        resumed = package.run(copy, copy.with_suffix(".zarr"), resume=True)
        assert distance(resumed, uninterrupted()) < 1e-7
        assert resumed.iterations == uninterrupted().iterations
        assert not work(copy).exists()


def test_no_two_stores_are_written_under_one_name(slab, monkeypatch):
    """An NFS client would take the second for the first, which has been renamed meanwhile."""
    names, rename = [], Path.rename
    monkeypatch.setattr(Path, "rename", lambda old, new: names.append(old.name) or rename(old, new))
    run_to_its_limit(slab, 2)
    (work(slab) / "draft").mkdir()  # as version 0.1 left it
    run_to_its_limit(slab, 2, overwrite=True)
    drafts = [name for name in names if name.startswith("draft")]
    assert len(set(drafts)) == len(drafts) == 6
    assert not list(work(slab).glob("draft*"))


def test_the_plan_counts_the_disk_that_a_run_takes_at_most(slab, monkeypatch):
    def measure_and_rename(old, new):
        sizes.append(sum(file.stat().st_size for file in slab.parent.glob("*/**/c/*/*/*")))
        return rename(old, new)

    sizes, rename = [], Path.rename
    monkeypatch.setattr(Path, "rename", measure_and_rename)
    monkeypatch.setattr(TrotterMethod, "mixing", Mixing(depth=2))
    slab.write_text(THIN_SLAB.replace("24]", "15]") + "max_iterations = 3\n")
    planned = json.loads(in_process("plan", slab, "--json").stdout)
    in_process("run", slab, status=3)
    assert max(sizes) == pytest.approx(planned["disk_size"], rel=0.01)


@pytest.mark.parametrize(
    ("number", "flags"),
    [
        (signal.SIGUSR1, ["--threads", 1]),
        (signal.SIGTERM, ["--threads", 2]),
        (signal.SIGINT, ["--workers", 1]),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_signal_abandons_a_long_pass_saves_the_state_and_exits_3(slab, hold, number, flags):
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL)
    with started("run", slab, *flags) as run:
        hold.await_run(run)
        refusal = in_process("run", slab, "--overwrite", status=2).stderr
        assert f"in use by another run (process {run.pid}" in refusal
        info = in_process("info", slab.with_suffix(".zarr")).stdout
        assert info.split()[:2] == ["state", "running,"]
        family = run.children(recursive=True)
        os.killpg(run.pid, number)
        _, errors = run.communicate(timeout=60)
        assert (run.returncode, errors.count("\n")) == (3, 1), errors
        assert f"Stopped by {number.name}. The state after iteration 1 is saved" in errors
        assert all_ended(family)
    facts = json.loads(in_process("info", slab.with_suffix(".zarr"), "--json").stdout)
    assert (facts["state"], facts["checkpoint"]) == ("stopped", True)
    assert "--resume" in in_process("run", slab, status=2).stderr
    assert "Resuming after iteration" in in_process("run", slab, "--resume").stdout
    assert error_of(slab) < 1e-6


def test_a_signal_between_the_last_iteration_and_the_result_saves_the_state(slab, monkeypatch):
    def long_analysis(*_):
        signal.raise_signal(signal.SIGUSR1)
        pytest.fail("the signal had to wait")

    slab.write_text(SAVED_ONLY_AT_A_SIGNAL)
    with monkeypatch.context() as patch:
        patch.setattr("stdask.job.run.doubts", long_analysis)
        assert "is saved" in in_process("run", slab, status=3).stderr
    assert "Resuming after iteration" in in_process("run", slab, "--resume").stdout
    assert result(slab).iterations == uninterrupted().iterations
    assert error_of(slab) < 1e-6


def test_the_iteration_limit_leaves_a_result_and_resumes_in_other_chunks(slab):
    slab.write_text(THIN_SLAB + "max_iterations = 2\n")
    assert "continue with --resume" in in_process("run", slab, status=3).stdout
    assert (result(slab).converged, result(slab).iterations) == (False, 2)
    in_process("run", slab, "--resume", status=3)
    assert result(slab).iterations == 4
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL.replace("[10, 10, 24]", "[6, 10, 45]"))
    stdask("run", slab, "--resume", "--workers", 1)
    assert result(slab).iterations == uninterrupted().iterations
    assert error_of(slab) < 1e-5


def test_resume_starts_afresh_and_then_leaves_the_result_alone(slab):
    in_process("run", slab, "--resume")
    files = {path: path.stat().st_mtime_ns for path in slab.with_suffix(".zarr").rglob("*")}
    assert "nothing to do" in in_process("run", slab, "--resume").stdout
    assert "--overwrite" in in_process("run", slab, status=2).stderr
    assert files == {path: path.stat().st_mtime_ns for path in slab.with_suffix(".zarr").rglob("*")}


def test_a_tighter_tolerance_continues_a_converged_result(slab):
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL.replace("1e-6", "1e-2"))
    package.run(slab, slab.with_suffix(".zarr"))
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL)
    assert package.run(slab, slab.with_suffix(".zarr"), resume=True).residual < 1e-6


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("halo = 5", "halo = 5\nsmearing = 0.01", "method.smearing was 0 and is 0.01"),
        ("spacing = 0.6", "spacing = 0.5", "grid.shape was"),
        ("[system]", "[system]\ncharge = 1\nboundary = 'periodic'", "charge was 0 and is 1"),
    ],
)
def test_other_physics_is_refused_by_name(slab, finished, old, new, message):
    rough = SAVED_ONLY_AT_A_SIGNAL.replace("1e-6", "1e-2")
    slab.write_text(rough)
    package.run(slab, slab.with_suffix(".zarr")) if finished else run_to_its_limit(slab, 1)
    slab.write_text(rough.replace(old, new))
    with pytest.raises(package.InputError, match=message):
        package.run(slab, slab.with_suffix(".zarr"), resume=True)
    assert package.run(slab, slab.with_suffix(".zarr"), overwrite=True).converged


@pytest.mark.parametrize(
    "damage", [os.remove, lambda path: path.write_bytes(path.read_bytes()[::-1])]
)
def test_a_damaged_checkpoint_is_not_read_as_data(slab, damage):
    run_to_its_limit(slab, 2)
    damage(next(work(slab).glob("checkpoint-*/step_0/c/0/0/1")))
    with pytest.raises(package.InputError, match="is damaged"):
        package.run(slab, slab.with_suffix(".zarr"), resume=True)


def test_a_checkpoint_is_not_read_onto_another_grid(slab):
    run_to_its_limit(slab, 1)
    with pytest.raises(package.InputError, match="has another grid"):
        Checkpoints(work(slab)).load(None, Layout.whole((4, 4, 4)), None)


def test_overwrite_spares_a_folder_that_is_no_store(slab):
    (folder := slab.with_name("notes")).mkdir()
    (folder / "kept.txt").touch()
    with pytest.raises(package.InputError, match="is no Zarr store"):
        package.run(slab, folder, overwrite=True)
    assert (folder / "kept.txt").exists()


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


def test_a_full_disk_leaves_the_previous_checkpoint_whole(slab):
    disk = slab.parent / "disk"
    disk.mkdir()
    script = (
        'mount -t tmpfs -o size=400k none disk || exit 77; "$@"; s=$?; cp -r disk kept; exit $s'
    )
    command = ["unshare", "--mount", "--map-root-user", "sh", "-c", script, "sh"]
    command += words(["run", slab, "-o", disk / "slab.zarr"])
    reply = subprocess.run(["env", *command], cwd=slab.parent, capture_output=True, text=True)
    if not (slab.parent / "kept").exists():
        give_up(f"needs a mount namespace: {reply.stderr}")
    assert "the disk is full; any earlier one is kept" in reply.stderr
    assert (reply.returncode, "Traceback" in reply.stderr) == (1, False), reply.stderr
    resumed = in_process("run", slab, "-o", slab.parent / "kept/slab.zarr", "--resume")
    assert "Resuming after iteration" in resumed.stdout
    assert distance(xr.open_zarr(slab.parent / "kept/slab.zarr"), uninterrupted()) < 1e-6
