"""Jobs on a real, private Slurm of two nodes."""

import re
from pathlib import Path

import xarray as xr
from cases import distance
from command import SLAB, STDASK, wait_for, write_slab
from manual import ROOT, script_of


def submit(slurm, *arguments):
    rows = dict(re.findall(r"(\w+) +(.*)", slurm.call(*STDASK, "submit", *arguments).stdout))
    return rows["job"], Path(rows["log"])


def text_of(log):
    return log.read_text() if log.exists() else ""


def signal_at_first_iteration(slurm, job, log):
    wait_for(lambda: re.search(r"^ +1 +-", text_of(log), re.M), lambda: text_of(log))
    slurm.call("scancel", "--batch", "--signal=USR1", job)


def test_a_job_spans_both_nodes_is_signalled_requeues_and_resumes(slurm, tmp_path, uninterrupted):
    folder = tmp_path / 'it\'s a "job" of 5% $HOME'
    folder.mkdir()
    slab = write_slab(folder, SLAB.replace("interval = 0", "interval = 1e6"))
    job, log = submit(slurm, slab, "--nodes", 2, "--tasks", 4, "--time", 10)
    signal_at_first_iteration(slurm, job, log)
    ended = slurm.finish(job)
    assert (ended["JobState"], ended["Restarts"], ended["NodeList"]) == ("COMPLETED", "1", "n[1-2]")
    for remark in ("Stopped by SIGUSR1", "Requeueing job", "Resuming after", "Converged in"):
        assert remark in text_of(log)
    assert distance(xr.open_zarr(slab.with_suffix(".zarr")), uninterrupted) < 1e-6


def test_requeues_are_bounded_and_srun_launches_too(slurm, slab):
    profile = slab.with_name("site.toml")
    profile.write_text('launcher = "srun --mpi=pmi2"\nrequeues = 0\nnodes = 2\ntasks = 4\n')
    job, log = submit(slurm, slab, "--profile", profile)
    signal_at_first_iteration(slurm, job, log)
    assert slurm.finish(job)["ExitCode"] == "3:0", text_of(log)
    assert "is saved" in text_of(log)
    assert "Not requeued" in text_of(log)


def test_separate_one_rank_worlds_are_refused(slurm, slab):
    reply = slurm.call("srun", "-N2", "-n4", *STDASK, "run", slab, "--mpi", check=False)
    assert reply.returncode == 2
    assert reply.stderr.count("separate MPI worlds") == 1


def test_the_stand_alone_scripts(slurm, slab, uninterrupted):
    for name, flags in (
        ("one-node", ["-c2"]),
        ("many-nodes", ["-N2", "--ntasks-per-node=2", "-c1"]),
    ):
        output = slab.with_name(f"{name}.zarr")
        script = ROOT / f"cluster/{name}.sbatch"
        reply = slurm.call("sbatch", "--parsable", *flags, script, slab, output, cwd=slab.parent)
        assert slurm.finish(reply.stdout.strip())["JobState"] == "COMPLETED"
        assert distance(xr.open_zarr(output), uninterrupted) < 1e-6


def test_slurm_s_refusal_is_passed_on(slurm, slab):
    reply = slurm.call(*STDASK, "submit", slab, "--partition", "absent", check=False)
    assert (reply.returncode, "nvalid partition" in reply.stderr) == (1, True)
    assert not list(slab.parent.glob("*.sbatch"))


def test_the_manual_s_page_leads_to_a_result(slurm, tmp_path):
    printed = slurm.call(*script_of(ROOT / "docs/cluster.md", tmp_path)).stdout
    [job] = re.findall(r"^job +(\d+)", printed, re.M)
    assert slurm.finish(job)["JobState"] == "COMPLETED"
    assert xr.open_zarr(tmp_path / "crystal.zarr").converged


def test_a_series_of_jobs(slurm, slab):
    slurm.call(*STDASK, "scale", slab, "--slurm", "--repeat", "1,2x1x1", "--threads", 1)
    series = xr.open_zarr(slab.with_name("slab-size.zarr"))
    assert series.status.values.tolist() == ["converged"] * 2
    assert series.launcher == "slurm"
