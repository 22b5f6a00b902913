"""A real Slurm of two nodes, in namespaces of its own."""

import os
import re
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from command import wait_for
from namespaces import PATH, isolated, require

COMMANDS = ("sbatch", "scancel", "scontrol", "sinfo", "squeue", "srun")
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
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # Slurm resolves no name while 127.0.0.1 is the only address.
munged --key-file="$PWD/munge.key" --socket="$PWD/munge.sock" --pid-file="$PWD/munge.pid" \
    --log-file="$PWD/munge.log" --seed-file="$PWD/munge.seed"
slurmctld -D &
slurmd -D -N n1 &
slurmd -D -N n2 &
"""
CLIENT = """\
#!/bin/sh
export SLURM_CONF={folder}/slurm.conf
[ -n "$SLURM_JOB_ID" ] && exec {program} "$@"
exec nsenter --target={pid} --net --uts {program} "$@"
"""


@dataclass(frozen=True)
class Slurm:
    """A running Slurm, and a folder of its commands that work from outside its namespaces."""

    commands: Path

    def call(self, *command, check=True, cwd=None):
        """Run a command as on the login node."""
        reply = subprocess.run(
            list(map(str, command)),
            env=os.environ | {"PATH": f"{self.commands}{os.pathsep}{PATH}"},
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

        return wait_for(ended, lambda: self.job(job_id), pause=0.2)


@contextmanager
def private_slurm():
    require(("slurmctld", "slurmd", "munged", *COMMANDS), "slurmctld slurmd slurm-client munge")
    # Not in pytest's folder: munge wants a short path that all may enter.
    with tempfile.TemporaryDirectory(prefix="slurm-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
        with isolated(START, folder, SLURM_CONF=str(folder / "slurm.conf")) as first:
            slurm, log = Slurm(folder / "bin"), folder / "namespaces.log"
            slurm.commands.mkdir()
            for name in COMMANDS:
                program, client = shutil.which(name, path=PATH), slurm.commands / name
                client.write_text(CLIENT.format(folder=folder, pid=first.pid, program=program))
                client.chmod(0o755)
            idle = ("sinfo", "--noheader", "--states=idle", "--responding", "--format=%D")
            wait_for(lambda: slurm.call(*idle, check=False).stdout == "2\n", log.read_text, 60)
            yield slurm
