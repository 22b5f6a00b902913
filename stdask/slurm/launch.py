"""The command that starts stdask on all tasks of a job."""

import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from stdask.errors import InputError
from stdask.parallel.ranks import MPI_MODULES, slurm_plugin
from stdask.slurm.profile import Profile

# -P: a folder named stdask in the working directory must not stand in for the package.
STDASK = (sys.executable, "-P", "-m", "stdask")
_PRINT_MPI = """\
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
vendor, version = MPI.get_vendor()
print(vendor, version[0])
"""


def launcher(profile: Profile) -> list[str]:
    if not profile.uses_mpi:
        return []
    program, *options = shlex.split(profile.launcher)
    own_mpiexec = Path(sys.executable).with_name("mpiexec")
    if Path(program).name == "srun":
        # srun does not inherit the job's cores per task, and outlives a dead rank unless told.
        options = [f"--cpus-per-task={profile.threads}", "--kill-on-bad-exit", *options]
    elif program == own_mpiexec.name and own_mpiexec.exists():
        # An MPI in this environment is the one that mpi4py loads, whether or not it is on PATH.
        program = str(own_mpiexec)
    return [program, *options, "-n", str(profile.task_count)]


def run_flags(profile: Profile) -> list[str]:
    """The flags that tell `stdask run` the job's threads, and whether and how to use MPI."""
    flags = ["--threads", str(profile.threads)]
    if not profile.uses_mpi:
        return flags
    return [*flags, "--mpi", *(["--interface", profile.interface] if profile.interface else [])]


def check_launchable(profile: Profile) -> None:
    """Refuse a job that could not start, before it has spent a day in the queue."""
    # The profile's set-up lines may load modules that provide what is missing here.
    if not profile.uses_mpi or profile.setup:
        return
    if missing := [name for name in MPI_MODULES if find_spec(name) is None]:
        raise InputError(
            f"a job of several tasks needs {', '.join(missing)}; install stdask with its extra "
            "'mpi', or ask for --tasks 1 with several --threads"
        )
    if re.search(r"--mpi[= ]pmi2", profile.launcher):
        vendor, version = _installed_mpi()
        if slurm_plugin(vendor) != "pmi2" and version >= 5:
            raise InputError(
                f"mpi4py loads {vendor} {version}, which cannot start under srun --mpi=pmi2; "
                f'set launcher = "srun --mpi={slurm_plugin(vendor)}"'
            )


def _installed_mpi() -> tuple[str, int]:
    """The vendor and major version of the MPI that mpi4py loads, or "" if there is none here."""
    reply = subprocess.run([sys.executable, "-P", "-c", _PRINT_MPI], capture_output=True, text=True)
    vendor, _, version = reply.stdout.strip().rpartition(" ")
    return (vendor, int(version)) if version.isdecimal() else ("", 0)
