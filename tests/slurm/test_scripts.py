"""`stdask submit --dry-run` and `stdask plan`, which need no Slurm."""

import json
import math
import os
import resource
import shlex
import subprocess
from pathlib import Path

import pytest
from command import in_process, stdask
from hypothesis import given
from hypothesis import strategies as st
from manual import ROOT

from stdask.errors import InputError
from stdask.slurm import launch
from stdask.slurm.profile import Profile, load_profile
from stdask.slurm.script import Submission, batch_script, requested_options

PROFILES = sorted((ROOT / "cluster").glob("*.toml"))


def test_flags_override_the_profile(slab):
    profile = slab.with_name("site.toml")
    text = 'partition = "a"\naccount = 42\nsetup = ["module load x"]\ninterface = "ib0"'
    profile.write_text(text)
    flags = ["--profile", profile, "--partition", "b", "--nodes", 3, "--time", "1-2", "--dry-run"]
    script = in_process("submit", slab, *flags).stdout
    for line in ("--partition=b", "--account=42", "--nodes=3", "--time=1-02:00:00"):
        assert f"#SBATCH {line}\n" in script
    assert "\nmodule load x\n" in script
    assert "--mpi --interface ib0" in script
    assert {path.name for path in slab.parent.iterdir()} == {"site.toml", "slab.toml", "slab.xyz"}


@pytest.mark.parametrize("path", PROFILES, ids=lambda path: path.name)
def test_the_shipped_profiles_give_valid_scripts(path):
    script = batch_script(Submission(Path("a.toml"), Path("a.zarr")), load_profile(path))
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


@given(st.text(st.sampled_from("a '\"$`;#%(){}*&é\n\\"), min_size=1, max_size=12))
def test_a_name_stays_text_or_is_refused(name):
    job = Submission(Path(f"/{name}.toml"), Path(f"/{name}.zarr"))
    if "\n" in name or "\\" in name:
        with pytest.raises(InputError):
            batch_script(job, Profile())
        return
    head = batch_script(job, Profile()).split("\nrequeues=")[0]
    echo = f'{head}\nprintf "%s\\n" "$input" "$output"'
    lines = subprocess.check_output(["bash", "-c", echo], text=True).splitlines()
    assert lines == [str(job.input_file), str(job.output)]
    assert f"--output={str(job.stem).replace('%', '%%')}-%j.log" in requested_options(head)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"partition": "a\n#SBATCH --exclusive"}, "line break"),
        ({"account": "a b"}, "--account: must be a name"),
        ({"time": "soon"}, "--time: must be a time"),
        ({"directives": ["--comment='a"]}, "is not an option"),
        ({"tasks": 2}, "leave no worker"),
        ({"memory_per_node": "200"}, "must be a size"),
    ],
)
def test_bad_requests_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        load_profile(**values)


@pytest.mark.parametrize(
    ("version", "plugin"),
    [
        ("mpiexec (Open MPI) 5.0.11\nReport bugs to https://www.open-mpi.org/", "pmix"),
        ("mpiexec (OpenRTE) 4.1.4\nReport bugs to http://www.open-mpi.org/", "pmix"),
        ("HYDRA build details:", "pmi2"),
    ],
)
def test_the_stand_alone_script_picks_the_plugin_of_the_loaded_mpi(tmp_path, version, plugin):
    for name, text in (("mpiexec", f"echo '{version}'"), ("srun", 'echo "$1"')):
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    script, path = ROOT / "cluster/many-nodes.sbatch", f"{tmp_path}:{os.environ['PATH']}"
    printed = subprocess.check_output(["bash", script], env={"PATH": path}, text=True)
    assert printed == f"--mpi={plugin}\n"


def test_open_mpi_5_is_not_submitted_with_pmi2(monkeypatch):
    assert launch._installed_mpi()[0] == "MPICH"
    monkeypatch.setattr(launch, "_installed_mpi", lambda: ("Open MPI", 5))
    launch.check_launchable(Profile(launcher="srun --mpi=pmix"))
    with pytest.raises(InputError, match='set launcher = "srun --mpi=pmix"'):
        launch.check_launchable(Profile(launcher="srun --mpi=pmi2"))


def test_bad_input_is_not_submitted(slab):
    slab.write_text('[system]\nstructure = "absent.xyz"\n')
    assert "absent.xyz" in in_process("submit", slab, "--dry-run", status=2).stderr


def test_ten_million_atoms_are_planned_without_their_grid(slab):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))

    slab.write_text('[system]\nstructure = "slab.xyz"\nrepeat = [100, 100, 252]\n')
    plan = json.loads(stdask("plan", slab, "--json", preexec_fn=cap).stdout)
    cluster = plan["cluster"]
    assert (plan["atoms"], plan["fits"], cluster["fits"]) == (10_080_000, False, True)
    assert cluster["nodes"] * cluster["memory_per_node"] > cluster["peak_memory"]
    assert cluster["nodes"] * cluster["memory_per_node"] < 10 * cluster["peak_memory"]
    script = in_process(*shlex.split(cluster["command"])[1:], "--dry-run").stdout
    assert f"--nodes={cluster['nodes']}\n" in script


def test_a_plan_asks_for_no_threads_that_it_calls_wasted(slab):
    slab.write_text('[system]\nstructure = "slab.xyz"\nrepeat = [5, 5, 1]\n[method]\nname = "tf"\n')
    plan = json.loads(in_process("plan", slab, "--json").stdout)
    assert math.prod(plan["shape"]) > 250_000  # which is work for a second thread
    assert plan["cluster"]["threads"] == plan["useful_cores"] == 1


def test_more_nodes_are_projected_to_be_faster(tmp_path):
    def planned(cells, *flags):
        path, root = tmp_path / "large.toml", Path(__file__).parents[2]
        structure = root / "workflows/examples/al.xyz"
        path.write_text(f'[system]\nstructure = "{structure}"\nrepeat = {[cells] * 3}\n')
        profile = ("--profile", root / "cluster/infiniband.toml")
        return json.loads(in_process("plan", path, *profile, *flags, "--json").stdout)["cluster"]

    assert planned(80)["halo_overhead"] <= 1
    few, many = planned(136), planned(136, "--nodes", 32)
    assert few["nodes"] < 16 and many["seconds"] <= 300
    assert few["seconds"] * few["nodes"] >= 0.5 * many["seconds"] * 32
