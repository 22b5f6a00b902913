"""A dynamics and a batch that requeue themselves, on a real, private Slurm."""

import os
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
import xarray as xr
from ase.build import bulk
from command import in_process, wait_for

import stdask

METHOD = '[grid]\nshape = [12, 12, 12]\n[method]\nname = "wang-teter"\n'
DYNAMICS = METHOD + '[system]\nstructure = "frames.extxyz"\nframe = 0\n[md]\nsteps = 11\n'
BATCH = METHOD + '[system]\nstructure = "frames.extxyz"\nframes = "all"\n'
STEPS, FRAMES = 12, 24


def test_a_dynamics_and_a_batch_requeue_and_lose_or_repeat_nothing(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("await_signal")), os.pathsep)
    frames = [bulk("Al", cubic=True) for _ in range(FRAMES)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.1, seed=seed)
    ase.io.write(tmp_path / "frames.extxyz", frames)
    jobs = {}
    for name, text, tasks in (("md", DYNAMICS, 1), ("batch", BATCH, 4)):
        (source := tmp_path / f"{name}.toml").write_text(text)
        nodes = ["--tasks", tasks, "--nodes", min(tasks, 2)]
        jobs[source] = re.search(r"job +(\d+)", in_process("submit", source, *nodes).stdout)[1]

    def logs():
        return "\n".join(log.read_text() for log in tmp_path.glob("*.log"))

    for source, job in jobs.items():
        wait_for(source.with_suffix(".waiting").exists, logs)
        slurm.call("scancel", "--batch", "--signal=USR1", job)
    for (source, job), count in zip(jobs.items(), (STEPS, FRAMES), strict=True):
        ended = slurm.finish(job)
        assert (ended["JobState"], ended["Restarts"]) == ("COMPLETED", "1"), logs()
        done = source.with_suffix(".done").read_text().split()
        assert sorted(map(int, done)) == list(range(count))
    assert "Resuming after step 3." in logs()
    assert 0 < int(re.search(r"Resuming, with (\d+) frames? to go", logs())[1]) <= FRAMES - 4

    resumed, whole = xr.open_zarr(tmp_path / "md.zarr"), stdask.md(tmp_path / "md.toml")
    assert resumed.step_number.values.tolist() == list(range(STEPS))
    assert resumed.step_positions.values == pytest.approx(whole.step_positions.values, abs=1e-6)
    resumed, whole = xr.open_zarr(tmp_path / "batch.zarr"), stdask.batch(tmp_path / "batch.toml")
    assert resumed.frame_energy.values == pytest.approx(whole.frame_energy.values, abs=1e-6)
    assert np.diff(np.sort(whole.frame_energy)).min() > 1e-6  # So no two could have been swapped.
