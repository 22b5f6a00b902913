"""Ranks on three nodes, each a network namespace with an address and a name of its own."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
from cases import distance
from command import MPIEXEC, STDASK, all_ended
from namespaces import PATH, isolated, require
from thin_slab import SAVED_ONLY_AT_A_SIGNAL, error_of, result

import stdask
from stdask.slurm.profile import Profile
from stdask.slurm.script import Submission, batch_script

# The launcher runs on a login node, whose bridge joins the others.
NETWORK = """\
mount -t tmpfs none /run
printf '127.0.0.1 localhost\\n10.77.0.9 login\\n' > hosts
mount --bind hosts /etc/hosts
hostname login
ip link set lo up
ip link add eth0 type bridge
ip address add 10.77.0.9/24 dev eth0
ip link set eth0 up
for n in 1 2 3; do
    echo "10.77.0.$n node$n" >> hosts
    ip netns add node$n
    ip link add port$n type veth peer name eth0 netns node$n
    ip link set port$n master eth0 up
    ip -n node$n address add 10.77.0.$n/24 dev eth0
    ip -n node$n link set lo up
    ip -n node$n link set eth0 up
    ip -n node$n route add default via 10.77.0.9
done
"""
REMOTE_SHELL = """\
#!/bin/sh
node=$1
shift
exec ip netns exec "$node" unshare --uts sh -c "hostname $node; $*"
"""


@dataclass(frozen=True)
class Network:
    """The nodes, and how to start a command on the login node."""

    first_process: psutil.Process
    remote_shell: Path

    @contextmanager
    def started(self, command, variables):
        enter = ["nsenter", f"--target={self.first_process.pid}", "-n", "-u", "-m", "-p"]
        inherited = {name: value for name, value in os.environ.items() if name != "UCX_TLS"}
        with psutil.Popen(
            [*enter, *map(str, command)],
            env=inherited | {"PATH": PATH} | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                for member in self.family(process):
                    with suppress(psutil.NoSuchProcess):
                        member.kill()

    def family(self, process):
        """Open MPI's daemons leave their parents, and the first process adopts them."""
        children = process.children(recursive=True) if process.poll() is None else []
        return children + self.first_process.children(recursive=True)


@pytest.fixture
def network(tmp_path):
    remote_shell = tmp_path / "rsh"
    remote_shell.write_text(REMOTE_SHELL)
    remote_shell.chmod(0o755)
    with isolated(NETWORK, tmp_path) as first:
        yield Network(first, remote_shell)


def mpich(network, nodes):
    launcher = ["-launcher", "rsh", "-launcher-exec", network.remote_shell]
    return [MPIEXEC, *launcher, "-hosts", ",".join(nodes), "-n", len(nodes)], {}


def open_mpi(network, nodes=()):
    """The launcher of the system's Open MPI, and the variables that make mpi4py load it."""
    require(["ompi_info"], "openmpi-bin")
    folder = Path(shutil.which("ompi_info", path=PATH)).parent
    mpiexec = shutil.which("mpiexec.openmpi", path=folder) or folder / "mpiexec"
    variables = {
        "MPI4PY_LIBMPI": f"{folder.parent}/lib/libmpi.so.40:libmpi.so.40",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }
    launcher = [mpiexec, "--oversubscribe", "--bind-to", "none"]
    if nodes:
        launcher += ["--mca", "plm_rsh_agent", network.remote_shell]
        launcher += ["--host", ",".join(nodes), "-n", len(nodes)]
    return launcher, variables


def ranks_in(family):
    ranks = {}
    for process in family:
        with suppress(psutil.NoSuchProcess):
            variables = process.environ()
            if number := variables.get("PMI_RANK") or variables.get("OMPI_COMM_WORLD_RANK"):
                ranks[int(number)] = process
    return [ranks[number] for number in sorted(ranks)]


def scheduler_s_peers(scheduler):
    """The addresses with a connection to the scheduler's node, from /proc/PID/net/tcp."""
    rows = Path(f"/proc/{scheduler.pid}/net/tcp").read_text().splitlines()[1:]
    peers = (int(row.split()[2].split(":")[0], 16).to_bytes(4, sys.byteorder) for row in rows)
    return {".".join(map(str, peer)) for peer in peers}


@pytest.mark.parametrize(("mpi", "flags"), [(mpich, []), (open_mpi, ["--interface", "eth0"])])
def test_a_dead_rank_ends_a_job_on_three_nodes_which_then_resumes(network, slab, hold, mpi, flags):
    run = [*STDASK, "run", slab, "--mpi", "--resume", *flags]
    launcher, variables = mpi(network, ["node1", "node1", "node2", "node3"])
    with network.started([*launcher, *run], variables) as job:
        hold.await_run(job)
        family = network.family(job)
        ranks = ranks_in(family)
        assert len({Path(f"/proc/{rank.pid}/ns/net").readlink() for rank in ranks}) == 3
        assert scheduler_s_peers(ranks[0]) >= {"10.77.0.2", "10.77.0.3"}
        ranks[3].kill()
        assert job.wait(30) != 0
        assert all_ended(family)
    hold.release()
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL)
    launcher, variables = mpi(network, ["node1", "node1", "node3"])
    with network.started([*launcher, *run], variables) as job:
        output, errors = job.communicate(timeout=200)
    # Open MPI reports a harmless race of its own with the remote shell.
    complaints = [line for line in errors.splitlines() if "Warning: setpgid" not in line]
    assert (job.returncode, complaints) == (0, [])
    assert "Resuming after iteration 1" in output
    assert error_of(slab) < 1e-6


@pytest.mark.parametrize("asked", [None, "multiple"])
def test_ranks_poll_at_each_thread_level_and_their_calls_never_overlap(network, slab, asked):
    launcher, variables = open_mpi(network, ["node1", "node1", "node2", "node3"])
    variables |= {"MPI4PY_RC_THREAD_LEVEL": asked} if asked else {}
    watched = [sys.executable, Path(__file__).with_name("watched_mpi.py"), slab.parent]
    slab.write_text(slab.read_text().replace("1e-6", "3e-2"))
    run = ["run", slab, "--mpi", "--interface", "eth0", "--threads", 2]
    with network.started([*launcher, *watched, *run], variables) as job:
        _, errors = job.communicate(timeout=200)
    assert job.returncode == 0, errors
    ranks = [json.loads(path.read_text()) for path in slab.parent.glob("*.json")]
    assert [rank["level"] for rank in ranks] == [asked or "serialized"] * 4
    assert all(rank["calls"].get("Iprobe") for rank in ranks)
    assert sum("isend" in rank["calls"] for rank in ranks) == 2
    assert [rank["overlaps"] for rank in ranks] == [[]] * 4
    assert result(slab).iterations > 1 and distance(result(slab), stdask.run(slab)) < 1e-6


def test_a_cancelled_job_saves_before_open_mpi_s_mpiexec_kills_it(network, slab, hold):
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL)
    launcher, variables = open_mpi(network)
    profile = Profile(tasks=3, launcher=" ".join(map(str, launcher)))
    script = slab.with_suffix(".sbatch")
    script.write_text(batch_script(Submission(slab, slab.with_suffix(".zarr")), profile))
    with network.started(["bash", script], variables) as job:
        hold.await_run(job)
        for process in network.family(job):  # as scancel does
            process.send_signal(signal.SIGTERM)
        _, errors = job.communicate(timeout=60)
    assert (job.returncode, "after iteration 1 is saved" in errors) == (3, True), errors
