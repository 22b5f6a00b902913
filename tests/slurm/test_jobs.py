"""Jobs on a real, private Slurm of two nodes."""

import re
from pathlib import Path

import pytest
import xarray as xr
from ase.build import bulk
from ase.units import Bohr
from cases import distance
from command import STDASK, in_process, wait_for
from manual import ROOT, script_of
from thin_slab import SAVED_ONLY_AT_A_SIGNAL, Hold, error_of, uninterrupted, write_thin_slab

RELAXATION = """\
[system]
structure = "atoms.xyz"
[method]
name = "kohn-sham"
basis = "dzp"
cutoff = 6
kpoints = [1, 2, 2]
fragment = [7, inf, inf]
[relax]
max_force = "0.15 eV/A"
"""


@pytest.fixture
def hold(tmp_path, monkeypatch):
    return Hold.install(tmp_path, monkeypatch)


def submit(*arguments):
    rows = dict(re.findall(r"(\w+) +(.*)", in_process("submit", *arguments).stdout))
    return rows["job"], Path(rows["log"])


def text_of(log):
    return log.read_text() if log.exists() else ""


def warn_of_the_time_limit(slurm, job, log, hold):
    hold.await_run(explain=lambda: text_of(log))
    slurm.call("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: "Stopped by SIGUSR1" in text_of(log), lambda: text_of(log))
    hold.release()


def assert_requeued_once_on_both_nodes(slurm, job, log, *remarks):
    ended = slurm.finish(job)
    assert (ended["JobState"], ended["Restarts"], ended["NodeList"]) == ("COMPLETED", "1", "n[1-2]")
    for remark in ("Resuming after", *remarks):
        assert remark in text_of(log)


def test_a_job_spans_both_nodes_is_signalled_requeues_and_resumes(slurm, tmp_path, hold):
    folder = tmp_path / 'it\'s a "job" of 5% $HOME #1'
    folder.mkdir()
    slab = write_thin_slab(folder, SAVED_ONLY_AT_A_SIGNAL)
    job, log = submit(slab, "--nodes", 2, "--tasks", 3, "--time", 10)
    warn_of_the_time_limit(slurm, job, log, hold)
    assert_requeued_once_on_both_nodes(slurm, job, log, "Requeueing job", "Converged in")
    assert error_of(slab) < 1e-6


def test_a_relaxation_in_boxes_of_atomic_orbitals_requeues_and_resumes(slurm, tmp_path, hold):
    atoms = bulk("Si", orthorhombic=True).repeat((2, 1, 1))
    ideal = atoms.get_all_distances(mic=True)
    atoms.positions[0, 0] += 0.1
    atoms.write(tmp_path / "atoms.xyz")
    (source := tmp_path / "in.toml").write_text(RELAXATION)
    job, log = submit(source, "--nodes", 2, "--tasks", 4, "--time", 10)
    warn_of_the_time_limit(slurm, job, log, hold)
    assert_requeued_once_on_both_nodes(slurm, job, log, "in boxes of", "Relaxed in")
    atoms.positions = xr.open_zarr(tmp_path / "in.zarr").positions.values * Bohr
    assert atoms.get_all_distances(mic=True) == pytest.approx(ideal, abs=0.04)


def test_requeues_are_bounded_and_srun_launches_too(slurm, slab, hold):
    profile = slab.with_name("site.toml")
    profile.write_text('launcher = "srun --mpi=pmi2"\nrequeues = 0\nnodes = 2\ntasks = 3\n')
    job, log = submit(slab, "--profile", profile)
    warn_of_the_time_limit(slurm, job, log, hold)
    assert slurm.finish(job)["ExitCode"] == "3:0", text_of(log)
    assert "is saved" in text_of(log)
    assert "Not requeued" in text_of(log)


def test_flags_beat_the_environment_which_fills_what_they_leave_open(slurm, slab, monkeypatch):
    site = {"PARTITION": "absent", "ACCOUNT": "site", "TIMELIMIT": "7", "OUTPUT": "/elsewhere"}
    for name, value in site.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    profile = slab.with_name("site.toml")
    profile.write_text('directives = ["--hold", "--comment \'a b\'"]\npartition = "p"\n')
    given = ["--account", "mine", "--time", 9]
    for flags, account, time in ((given, "mine", "00:09:00"), ([], "site", "00:07:00")):
        job, log = submit(slab, "--profile", profile, *flags)
        queued = slurm.job(job)
        assert (queued["Partition"], queued["StdOut"]) == ("p", str(log))
        assert (queued["Account"], queued["TimeLimit"]) == (account, time)


def test_separate_one_rank_worlds_are_refused(slurm, slab):
    reply = slurm.call("srun", "-N2", "-n3", *STDASK, "run", slab, "--mpi", check=False)
    assert reply.returncode == 2
    assert reply.stderr.count("separate MPI worlds") == 1
    assert "mpi4py loads MPICH, so use its mpiexec, or srun --mpi=pmi2" in reply.stderr


def test_the_stand_alone_scripts(slurm, slab):
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL)
    jobs = {}
    many_nodes = ["-N2", "-n3", "--ntasks-per-node=2", "-c1"]
    for name, flags in (("one-node", ["-c2"]), ("many-nodes", many_nodes)):
        output = slab.with_name(f"{name}.zarr")
        script = ROOT / f"cluster/{name}.sbatch"
        reply = slurm.call("sbatch", "--parsable", *flags, script, slab, output, cwd=slab.parent)
        jobs[reply.stdout.strip()] = output
    for job, output in jobs.items():
        assert slurm.finish(job)["JobState"] == "COMPLETED"
        assert distance(xr.open_zarr(output), uninterrupted()) < 1e-6


def test_slurm_s_refusal_is_passed_on(slurm, slab):
    reply = in_process("submit", slab, "--partition", "absent", status=1)
    assert "nvalid partition" in reply.stderr
    assert not list(slab.parent.glob("*.sbatch"))


def test_the_manual_s_page_leads_to_a_result(slurm, tmp_path):
    printed = slurm.call(*script_of(ROOT / "docs/tasks/cluster.md", tmp_path)).stdout
    [job] = re.findall(r"^job +(\d+)", printed, re.M)
    assert slurm.finish(job)["JobState"] == "COMPLETED"
    assert xr.open_zarr(tmp_path / "crystal.zarr").converged


def test_a_series_of_jobs(slurm, slab):
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL.replace("1e-6", "1e-2"))
    in_process("scale", slab, "--slurm", "--repeat", "1,2x1x1", "--threads", 1)
    series = xr.open_zarr(slab.with_name("slab-size.zarr"))
    assert series.status.values.tolist() == ["converged"] * 2
    assert series.launcher == "slurm"
