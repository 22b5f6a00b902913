"""What users see of dynamics: its report, `info`, `plot`, `export` and `plan`."""

import json
import os
import re
import signal

import ase.io
import numpy as np
import pytest
import xarray as xr
from ase.build import bulk
from ase.units import Bohr, GPa, Hartree, fs, kB
from command import in_process

import stdask
from stdask.cli import md_report
from stdask.cli.md_report import DynamicsReport
from stdask.view.dynamics.figures import displacements
from stdask.view.dynamics.trajectory import StoredTrajectory

INPUT = """\
[system]
structure = "{structure}"
[grid]
shape = [12, 12, 12]
[method]
name = "wang-teter"
[md]
timestep = "2 fs"
{keys}
"""
PRESSURISED = 'ensemble = "npt"\nsteps = 13\nsave_every = 2\ntemperature = "900 K"'


def write_input(folder, keys, name="in", structure="atoms.extxyz"):
    atoms = bulk("Al", a=4.1, cubic=True)
    atoms.symbols[0] = "Na"
    atoms.set_masses([26.0, None, None, None])
    atoms.write(folder / "atoms.extxyz")
    (path := folder / f"{name}.toml").write_text(INPUT.format(structure=structure, keys=keys))
    return path


def facts_of(store):
    return json.loads(in_process("info", store, "--json").stdout)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A result under a barostat whose last step is not among the stored ones, and its log."""
    source = write_input(tmp_path_factory.mktemp("md"), PRESSURISED)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(md_report, "_MOST_LINES", 2)
        patch.setattr(md_report, "_FIRST_STEPS", 2)
        return source.with_suffix(".zarr"), in_process("md", source).stdout


def test_a_long_log_is_thinned_and_ends_with_the_summary(finished):
    _, log = finished
    assert re.findall(r"^ +(\d+) ", log, re.M) == ["0", "1", "10", "13"]
    for words in ("NPT at 900 K", "Finished 13 steps", "meV/atom/ps", "GPa", "passes"):
        assert words in log


def test_the_averages_are_those_of_the_exported_frames(finished, tmp_path):
    store, _ = finished
    in_process("export", store, tmp_path / "all.traj")
    frames, facts = ase.io.read(tmp_path / "all.traj", ":"), facts_of(store)
    assert [(atoms.info["step"], atoms.info["time"]) for atoms in frames] == [
        (step, 2 * step) for step in range(0, 13, 2)
    ]
    assert (facts["job"], facts["state"]) == ("md", "finished")
    temperatures = [2 * atoms.get_kinetic_energy() / (9 * kB) for atoms in frames]
    assert temperatures[0] == pytest.approx(900)
    assert facts["mean_temperature"] * Hartree / kB == pytest.approx(np.mean(temperatures[1:]))
    pressure = -np.mean([atoms.get_stress(include_ideal_gas=True)[:3] for atoms in frames[1:]])
    assert facts["mean_pressure"] * Hartree / Bohr**3 == pytest.approx(pressure)
    assert f"{pressure / GPa:.3f} +-" in (text := in_process("info", store).stdout)
    energies = xr.open_zarr(store).step_conserved_energy.values * Hartree * 1e3 / 4
    drift = np.polyfit([atoms.info["time"] / 1e3 for atoms in frames], energies, 1)[0]
    assert f"{drift:+.3f} meV/atom/ps" in text


@pytest.mark.parametrize(
    ("flags", "steps"),
    [("--final", [13]), ("--frames ::3", [0, 6, 12]), ("--frames -2", [10]), ("--frames 0", [0])],
)
def test_an_export_takes_the_chosen_frames(finished, tmp_path, flags, steps):
    in_process("export", finished[0], tmp_path / "a.extxyz", *flags.split())
    assert [atoms.info["step"] for atoms in ase.io.read(tmp_path / "a.extxyz", ":")] == steps


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("export in.zarr a.extxyz --frames 7", "none of the 7 frames"),
        ("export in.zarr a.extxyz --frames ::0", "needs a number, or a slice"),
        ("export in.zarr POSCAR --frames 2:", "holds one frame"),
        ("export in.zarr --mode 1", "stdask phonons"),
        ("plot in.zarr --kind msd --frames 3", "two stored steps"),
        ("plot in.zarr --kind rfd", "did you mean 'rdf'"),
        ("plot in.zarr --kind slice --frames 3", "no meaning"),
    ],
)
def test_a_view_refuses_what_it_cannot_show(finished, line, cause):
    assert cause in in_process(*line.split(), cwd=finished[0].parent, status=2).stderr


@pytest.mark.parametrize("flags", ["", "--kind rdf", "--kind msd", "--variable potential"])
def test_each_picture_is_drawn(finished, tmp_path, flags):
    in_process("plot", finished[0], "-o", tmp_path / "a.svg", *flags.split())
    label = {"": "pressure / GPa", "--kind rdf": "Al–Na", "--kind msd": "Na: no diffusion"}
    assert label.get(flags, "potential") in (tmp_path / "a.svg").read_text("utf-8")


def test_displacements_leave_out_a_drift_of_the_whole_and_open_axes():
    times, masses = np.arange(8.0)[:, None, None], np.array([3.0, 1.0])
    cell = np.array([[4.0, 3, 0], [0, 0, 5], [-6, 8, 0]])
    apart = np.array([[-1], [3]]) * (cell[0] / 5 + cell[2])
    store = xr.Dataset(
        {"masses": ("atom", masses), "atomic_numbers": ("atom", [8, 1])},
        attrs={"settings": {"md": {"ensemble": "nve"}}, "pbc": [True, True, False]},
    )

    class InMemory(StoredTrajectory):
        def column(self, name, rows):
            return times * (apart + 7) if name == "positions" else cell[None]

    arrays = type("Arrays", (dict,), {"attrs": store.attrs})(
        {k: v.values for k, v in store.items()}
    )
    found = displacements(InMemory(arrays), range(8), 1.0)
    assert found["O"].squares == pytest.approx(times.ravel() ** 2, abs=1e-9)
    assert found["H"].squares == pytest.approx(9 * times.ravel() ** 2, abs=1e-9)


def test_a_job_is_shown_while_it_runs_and_an_exported_frame_continues_it(tmp_path, monkeypatch):
    keys = 'ensemble = "nve"\ntemperature = "900 K"\nsteps = 6\n[scf]\ncheckpoint_interval = 0'
    source, store = write_input(tmp_path, keys), tmp_path / "in.zarr"
    seen = {}

    def look_and_stop(report, number, step):
        if number == 3:
            seen.update(facts_of(store))
            in_process("export", store, tmp_path / "now.extxyz", "--final")
            os.kill(os.getpid(), signal.SIGUSR1)

    with monkeypatch.context() as patch:
        patch.setattr(DynamicsReport, "stepped", look_and_stop)
        in_process("md", source, status=3)
    assert (seen["state"], seen["last_step"]) == ("running", 3)
    assert "stopped, with the steps up to 3 of 6" in in_process("info", store).stdout
    for command in ("check", "bands", "dos", "orbitals"):
        assert "`stdask md` has not finished" in in_process(command, store, status=2).stderr

    whole = stdask.md(source, store, resume=True)
    rest = stdask.md(write_input(tmp_path, 'ensemble = "nve"\nsteps = 3', "rest", "now.extxyz"))
    assert rest.step_velocities[0].values == pytest.approx(whole.step_velocities[3], abs=1e-10)
    assert rest.masses.values == pytest.approx(whole.masses.values)
    moves = (whole.positions - whole.step_positions[3]).values
    assert (rest.positions - rest.step_positions[0]).values == pytest.approx(moves, abs=1e-4)
    speeds = np.abs(ase.io.read(tmp_path / "now.extxyz").get_velocities())
    assert np.abs(moves).max() * Bohr == pytest.approx(6 * fs * speeds.max(), rel=0.1)


def test_the_plan_counts_all_steps_and_the_stored_ones(finished, tmp_path):
    def plan(keys):
        return json.loads(in_process("plan", write_input(tmp_path, keys), "--json").stdout)

    short, long, thinned = map(plan, ("steps = 7", "steps = 70000", "steps=70000\nsave_every=10"))
    assert long["seconds"] == thinned["seconds"] > 1000 * short["seconds"]
    steps = xr.open_zarr(finished[0])
    row = sum(values.nbytes for name, values in steps.items() if name.startswith("step_")) / 7
    assert long["output_size"] - thinned["output_size"] == pytest.approx(63000 * row, rel=0.1)
    assert long["useful_cores"] == 1
    text = in_process("plan", tmp_path / "in.toml", "--nodes", 2).stdout
    assert "more than 1 core would be wasted, and this job has 96" in text
