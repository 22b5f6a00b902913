"""A trajectory can be read while it grows, and survives signals, kills, losses and blow-ups."""

import gc
import shutil
import signal

import numpy as np
import pytest
import xarray as xr
from ase.build import bulk
from command import in_process

import stdask
from stdask.input.input_file import load_settings
from stdask.job.dynamics.integrator import Integrator
from stdask.job.dynamics.job import DynamicsJob
from stdask.job.journal import Mode
from stdask.job.run import Run
from stdask.job.stepping.driver import StepObserver
from stdask.parallel.executor import WorkerLost
from stdask.parallel.resources import Cores
from stdask.signals import Stopped
from stdask.storage.output import Output

STEPS = 12


def tables(interval=1e6, **md):
    atoms = bulk("Al", a=4.05).repeat((2, 1, 1))
    atoms.rattle(0.05, seed=1)
    return {
        "system": {"structure": atoms},
        "method": {"name": "wang-teter"},
        "scf": {"checkpoint_interval": interval},
        "md": {"steps": STEPS, "temperature": "900 K", **md},
    }


def after_step(monkeypatch, wanted, action):
    def stepped(_observer, number, _step):
        if number == wanted:
            action()

    monkeypatch.setattr(StepObserver, "stepped", stepped)


def stop_after(number, path, **keys):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stopped, match=f"up to {number} are"):
        after_step(patch, number, lambda: signal.raise_signal(signal.SIGUSR1))
        stdask.md(tables(**keys), path)


def assert_same(result, whole, tolerance=0.0):
    assert result.step_number.values.tolist() == whole.step_number.values.tolist()
    for name in ("step_positions", "step_velocities", "step_conserved_energy"):
        assert result[name].values == pytest.approx(whole[name].values, abs=tolerance, rel=0)


@pytest.fixture(scope="module")
def whole():
    return stdask.md(tables())


def test_a_stopped_job_is_readable_and_continues_exactly(tmp_path, whole):
    stop_after(5, path := tmp_path / "md.zarr")
    stopped = xr.open_zarr(path)
    assert not stopped.finished
    assert_same(stopped, whole.isel(step=slice(6)))
    resumed = stdask.md(tables(), path, resume=True)
    assert_same(resumed, whole)
    assert resumed.step_iterations[6] == 1
    assert not (tmp_path / "md.zarr.work").exists()


def test_a_finished_job_takes_more_steps_exactly_and_keeps_every_fifth(tmp_path, whole):
    stdask.md(tables(steps=7, save_every=5), path := tmp_path / "md.zarr")
    resumed = stdask.md(tables(save_every=5), path, resume=True)
    assert_same(resumed, whole.isel(step=slice(None, None, 5)))
    assert resumed.positions.values == pytest.approx(whole.positions.values, abs=1e-12)


def test_a_killed_job_repeats_the_steps_since_its_checkpoint(tmp_path, monkeypatch, whole):
    (first := tmp_path / "first").mkdir()
    monkeypatch.setattr("stdask.job.dynamics.journal._LONGEST_WAIT", 0.0)
    after_step(monkeypatch, 6, lambda: shutil.copytree(first, tmp_path / "killed"))
    stdask.md(tables(steps=7), first / "md.zarr")
    monkeypatch.undo()
    for lock in (tmp_path / "killed").glob("*.work/lock*"):
        shutil.rmtree(lock) if lock.is_dir() else lock.unlink()
    path = tmp_path / "killed/md.zarr"
    assert xr.open_zarr(path).sizes["step"] == 7
    assert_same(stdask.md(tables(steps=4), path, resume=True), whole.isel(step=slice(5)))


def test_the_bare_steps_can_be_continued(tmp_path, whole):
    stop_after(5, path := tmp_path / "md.zarr")
    shutil.rmtree(tmp_path / "md.zarr.work")
    assert_same(stdask.md(tables(), path, resume=True), whole, 1e-3)


def test_other_physics_is_not_resumed(tmp_path):
    stop_after(1, path := tmp_path / "md.zarr")
    with pytest.raises(stdask.InputError, match="temperature was 900 K and is 300 K"):
        stdask.md(tables(temperature="300 K"), path, resume=True)
    with pytest.raises(stdask.InputError, match="belongs to `stdask md`; continue"):
        stdask.relax(tables(), path, resume=True)
    job = DynamicsJob.of(load_settings(tables()), Output(path), Mode.RESUME)
    assert "for 11 steps" in job.checked(Output(path), Mode.RESUME).forecast(Cores(1)).assumption


def test_info_after_step_0_has_the_set_up_but_no_averages(tmp_path):
    stop_after(0, path := tmp_path / "md.zarr", fixed=[0])
    text = in_process("info", path).stdout
    assert "drawn, at 900 K" in text and "1 atom fixed" in text
    assert "+-" not in text and "to go" not in text


def test_a_signal_does_not_claim_to_save_a_job_without_an_output(monkeypatch):
    after_step(monkeypatch, 0, lambda: signal.raise_signal(signal.SIGUSR1))
    with pytest.raises(Stopped, match="nothing is kept"):
        stdask.md(tables())


def test_a_lost_worker_costs_no_step(monkeypatch, whole):
    iterate = Run.iterate

    def fail_once(run):
        monkeypatch.setattr(Run, "iterate", iterate)
        raise WorkerLost

    after_step(monkeypatch, 5, lambda: monkeypatch.setattr(Run, "iterate", fail_once))
    result = stdask.md(tables())
    assert result.step_iterations[6] > 1
    assert_same(result, whole, 1e-3)


def test_a_blow_up_says_why_and_keeps_its_steps(tmp_path, monkeypatch, whole):
    monkeypatch.setattr(
        Integrator, "fault", lambda _, step: "too hot" if step.number == 4 else None
    )
    with pytest.raises(stdask.RunError, match=r"step 4: too hot\. The steps up to 3 are saved"):
        stdask.md(tables(), path := tmp_path / "md.zarr")
    assert_same(xr.open_zarr(path), whole.isel(step=slice(4)))


@pytest.mark.filterwarnings("ignore:the conserved energy has drifted")
def test_a_shrinking_cell_gets_a_new_grid_which_a_resume_makes_again(tmp_path):
    keys = {"ensemble": "npt", "pressure": "40 GPa", "barostat_time": "60 fs", "steps": 16}
    whole = stdask.md(tables(**keys))
    turn = int(np.flatnonzero(whole.step_renewed)[1])
    assert turn < 14
    stop_after(turn + 1, path := tmp_path / "md.zarr", **keys)
    assert_same(stdask.md(tables(**keys), path, resume=True), whole, 1e-6)


def test_no_object_outlives_its_step(monkeypatch):
    counts = {}

    def count(_observer, number, _step):
        if number in (8, 28):
            gc.collect()
            counts[number] = len(gc.get_objects())

    monkeypatch.setattr(StepObserver, "stepped", count)
    stdask.md(tables(steps=28, save_every=100))
    assert counts[28] - counts[8] < 10
