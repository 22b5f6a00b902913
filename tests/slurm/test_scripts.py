"""`stdask submit --dry-run` and `stdask plan`, which need no Slurm."""

import json
import resource
import shlex
import subprocess
from pathlib import Path

import pytest
from command import stdask
from hypothesis import given
from hypothesis import strategies as st

from stdask.errors import InputError
from stdask.slurm.profile import Profile, load_profile
from stdask.slurm.script import Job, batch_script

PROFILES = sorted((Path(__file__).resolve().parents[2] / "cluster").glob("*.toml"))


def test_flags_override_the_profile(slab):
    profile = slab.with_name("site.toml")
    profile.write_text(
        'partition = "a"\naccount = 42\nsetup = ["module load x"]\ninterface = "ib0"'
    )
    flags = ["--profile", profile, "--partition", "b", "--nodes", 3, "--time", "1-2", "--dry-run"]
    script = stdask("submit", slab, *flags).stdout
    for line in ("--partition=b", "--account=42", "--nodes=3", "--time=1-02:00:00"):
        assert f"#SBATCH {line}\n" in script
    assert "\nmodule load x\n" in script
    assert "--mpi --interface ib0" in script
    assert sorted(path.name for path in slab.parent.iterdir()) == [
        "site.toml",
        "slab.toml",
        "slab.xyz",
    ]


@pytest.mark.parametrize("path", PROFILES, ids=lambda path: path.name)
def test_the_shipped_profiles_give_valid_scripts(path):
    script = batch_script(Job(Path("a.toml"), Path("a.zarr")), load_profile(path))
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


@given(st.text(st.sampled_from("a '\"$`;#%(){}*&é\n\\"), min_size=1, max_size=12))
def test_a_name_stays_text_or_is_refused(name):
    job = Job(Path(f"/{name}.toml"), Path(f"/{name}.zarr"))
    if "\n" in name or "\\" in name:
        with pytest.raises(InputError):
            batch_script(job, Profile())
        return
    head = batch_script(job, Profile()).split("\nrequeues=")[0]
    echo = f'{head}\nprintf "%s\\n" "$input" "$output"'
    lines = subprocess.check_output(["bash", "-c", echo], text=True).splitlines()
    assert lines == [str(job.input_file), str(job.output)]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"partition": "a\n#SBATCH --exclusive"}, "line break"),
        ({"account": "a b"}, "--account: must be a name"),
        ({"time": "soon"}, "--time: must be a time"),
        ({"tasks": 2}, "leave no worker"),
        ({"memory_per_node": "200"}, "must be a size"),
    ],
)
def test_bad_requests_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        load_profile(**values)


def test_bad_input_is_not_submitted(slab):
    slab.write_text('[system]\nstructure = "absent.xyz"\n')
    assert "absent.xyz" in stdask("submit", slab, "--dry-run", status=2).stderr


def test_ten_million_atoms_are_planned_without_their_grid(slab):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))

    slab.write_text('[system]\nstructure = "slab.xyz"\nrepeat = [100, 100, 42]\n')
    plan = json.loads(stdask("plan", slab, "--json", preexec_fn=cap).stdout)
    cluster = plan["cluster"]
    assert (plan["atoms"], plan["fits"], cluster["fits"]) == (10_080_000, False, True)
    assert cluster["nodes"] * cluster["memory_per_node"] > cluster["peak_memory"]
    assert cluster["nodes"] * cluster["memory_per_node"] < 10 * cluster["peak_memory"]
    script = stdask(*shlex.split(cluster["command"])[1:], "--dry-run").stdout
    assert f"--nodes={cluster['nodes']}\n" in script
