"""A real Slurm of two nodes, shut into network and process namespaces of its own.

Nothing outside can reach it, and when its first process ends the kernel ends all the others.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil
from command import wait_for

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter")
UNSHARE = ("unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child")
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")

CONFIGURATION = """\
ClusterName=private
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.sock,cred_expire=5
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={folder}/state
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
SlurmdSpoolDir={folder}/%n
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=17001 CPUs=8 RealMemory=8000
NodeName=n2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=17002 CPUs=8 RealMemory=8000
PartitionName=p Nodes=ALL Default=YES State=UP
"""
START = """\
set -e
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # Slurm resolves no name while 127.0.0.1 is the only address.
munged --key-file="$PWD/munge.key" --socket="$PWD/munge.sock" --pid-file="$PWD/munge.pid" \
    --log-file="$PWD/munge.log" --seed-file="$PWD/munge.seed"
slurmctld -D &
slurmd -D -N n1 &
slurmd -D -N n2 &
touch started
read -r  # Until the tests close the pipe, or die.
"""


def environment():
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SLURM_", "SBATCH_", "SRUN_", "STDASK_PROFILE", "UCX_TLS"))
    }
    path = [str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"]
    return inherited | {"PATH": os.pathsep.join(path)}


def obstacle():
    """Why no private Slurm can be started here, if so."""
    missing = [name for name in PROGRAMS if not shutil.which(name, path=environment()["PATH"])]
    if missing:
        return (
            f"needs {', '.join(missing)} "
            "(on Debian: apt-get install slurmctld slurmd slurm-client munge iproute2)"
        )
    trial = subprocess.run([*UNSHARE, "true"], capture_output=True, text=True, env=environment())
    return f"needs root, to make namespaces ({trial.stderr.strip()})" if trial.returncode else None


@dataclass(frozen=True)
class Slurm:
    folder: Path
    first_process: int

    def call(self, *command, check=True, cwd=None):
        """Run a command as on the login node."""
        reply = subprocess.run(
            ["nsenter", f"--target={self.first_process}", "--net", "--uts", *map(str, command)],
            env=environment() | {"SLURM_CONF": str(self.folder / "slurm.conf")},
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert not (check and reply.returncode), reply.stdout + reply.stderr
        return reply

    def job(self, job_id):
        """The fields of `scontrol show job`."""
        text = self.call("scontrol", "show", "job", job_id).stdout
        return dict(re.findall(r"(?<!\S)([\w/]+)=(\S*)", text))

    def finish(self, job_id):
        """Wait for a job's end, sparing it most of the pause that follows each requeue."""
        hastened = set()

        def ended():
            job = self.job(job_id)
            waits = (job["JobState"], job["Reason"]) == ("PENDING", "BeginTime")
            if waits and job["Restarts"] not in hastened:
                hastened.add(job["Restarts"])
                # The nodes refuse a job that starts in the second in which they ended it.
                self.call("scontrol", "update", f"JobId={job_id}", "StartTime=now+3")
            return job if job["JobState"] in ENDED else None

        return wait_for(ended, lambda: self.job(job_id))


@contextmanager
def private_slurm():
    # Not in pytest's folder: munge wants a short path that all may enter.
    with tempfile.TemporaryDirectory(prefix="slurm-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
        log = folder / "daemons.log"
        with (
            log.open("w") as output,
            subprocess.Popen(
                [*UNSHARE, "bash", "-c", START],
                cwd=folder,
                env=environment() | {"SLURM_CONF": str(folder / "slurm.conf")},
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
            ) as holder,
        ):
            wait_for((folder / "started").exists, log.read_text, 30)
            [first] = psutil.Process(holder.pid).children()
            slurm = Slurm(folder, first.pid)
            idle = ("sinfo", "--noheader", "--states=idle", "--responding", "--format=%D")
            wait_for(lambda: slurm.call(*idle, check=False).stdout == "2\n", log.read_text, 60)
            yield slurm
