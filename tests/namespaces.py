"""A machine of its own for a test: network, mounts, host name and processes in new namespaces.

Nothing outside can reach it, and when its first process ends the kernel ends all the others.
"""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from command import wait_for

UNSHARE = ("unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child")
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"])


def give_up(reason):
    """Skip the test for what is missing, or fail it if STDASK_REQUIRE_SLURM=1, as in CI."""
    (pytest.fail if os.environ.get("STDASK_REQUIRE_SLURM") == "1" else pytest.skip)(reason)


def require(programs, packages):
    if missing := [name for name in programs if not shutil.which(name, path=PATH)]:
        give_up(f"needs {', '.join(missing)} (on Debian: apt-get install {packages})")


@contextmanager
def isolated(script, folder, **variables):
    """Run a shell script in new namespaces, and yield their first process."""
    require(("ip", "unshare", "nsenter"), "iproute2 util-linux")
    trial = subprocess.run([*UNSHARE, "true"], capture_output=True, text=True)
    if trial.returncode:
        give_up(f"needs root, to make namespaces ({trial.stderr.strip()})")
    log = folder / "namespaces.log"
    with (
        log.open("w") as output,
        subprocess.Popen(
            # The shell waits in `read` until the tests close the pipe, or die.
            [*UNSHARE, "bash", "-e", "-c", f"{script}\ntouch started\nread -r"],
            cwd=folder,
            env={"PATH": PATH, **variables},
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
        ) as holder,
    ):
        wait_for((folder / "started").exists, log.read_text, 30, pause=0.02)
        [first] = psutil.Process(holder.pid).children()
        yield first
