"""Running the `stdask` command as a user does: in a new process, or faster in the test's own."""

import gc
import io
import os
import subprocess
import sys
import time
import warnings
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest

STDASK = (sys.executable, "-m", "stdask")
MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))
SLAB_TEMPLATE = """\
[system]
structure = "slab.xyz"
[grid]
spacing = 0.6
chunks = {chunks}
[method]
halo = {halo}
[scf]
tolerance = 1e-6
checkpoint_interval = 0
"""
# This run takes eight iterations, and saves each of them.
SLAB = SLAB_TEMPLATE.format(chunks=[20, 20, 25], halo=8)


def write_slab(folder, text=SLAB, size=(2, 2, 6), vacuum=6):
    from ase.build import fcc100

    atoms = fcc100("Al", size, a=4.05, vacuum=vacuum)
    atoms.rattle(0.05, seed=1)
    atoms.info.clear()
    atoms.write(folder / "slab.xyz")
    (folder / "slab.toml").write_text(text)
    return folder / "slab.toml"


def words(arguments, ranks=None):
    launcher, flag = ([MPIEXEC, "-n", str(ranks)], ["--mpi"]) if ranks else ([], [])
    return [*launcher, *STDASK, *map(str, arguments), *flag]


def stdask(*arguments, status=0, ranks=None, env=(), **options):
    reply = subprocess.run(
        words(arguments, ranks),
        capture_output=True,
        text=True,
        timeout=300,
        stdin=subprocess.DEVNULL,
        env=os.environ | dict(env),
        **options,
    )
    assert reply.returncode == status, reply.stdout + reply.stderr
    assert "Traceback" not in reply.stderr, reply.stderr
    return reply


def in_process(*arguments, status=0, cwd="."):
    """Run the command in this process, which spares the second or two of importing it anew."""
    from stdask.cli.app import main
    from stdask.errors import StdaskWarning

    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with (
        chdir(cwd),
        redirect_stdout(out),
        redirect_stderr(err),
        patch.object(sys, "argv", ["stdask", *map(str, arguments)]),
        patch.object(warnings, "formatwarning"),
        # The command freezes its objects, which in a process that goes on would never be freed.
        patch.object(gc, "freeze", lambda: None),
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        pytest.raises(SystemExit) as ended,
    ):
        warnings.simplefilter("default", StdaskWarning)
        warnings.showwarning = lambda *warning: err.write(warnings.formatwarning(*warning[:4]))
        try:
            main()
        finally:
            gc.enable()
    stdout, stderr = (stream.buffer.getvalue().decode() for stream in (out, err))
    assert ended.value.code == status, stdout + stderr
    return subprocess.CompletedProcess(arguments, status, stdout, stderr)


@contextmanager
def started(*arguments, ranks=None):
    """Start the command in the background. It and its children are killed after the block."""
    with psutil.Popen(
        words(arguments, ranks),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for member in [*process.children(recursive=True), process]:
                    member.kill()


def await_iteration(process, number):
    for line in process.stdout:
        if line.split()[:1] == [str(number)]:
            return
    raise AssertionError(f"no iteration {number}: {process.stderr.read()}")


def wait_for(condition, explain=str, seconds=240, pause=0.1):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(pause)
    return value


def all_ended(processes):
    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return wait_for(lambda: not any(map(running, processes)), seconds=30)
