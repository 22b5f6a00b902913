"""One MPI job that runs the commands of many tests, since its four ranks take seconds to start.

Tests of how a job starts, stops or fails need one of their own: see `command.stdask`.
"""

import gc
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from multiprocessing.connection import Client, Connection, Listener
from pathlib import Path
from traceback import format_exc
from unittest.mock import patch

from command import MPIEXEC, in_process, wait_for

RANKS = 4  # the scheduler, the driver and two workers
PATIENCE_SECONDS = 300
# The job is idle for most of the tests' time.
HEARTBEAT_SECONDS = 20
WAKE_RARELY = {
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.client.scheduler-info-interval": "60s",
    "distributed.scheduler.active-memory-manager.interval": "60s",
}


@dataclass(frozen=True)
class LastingJob:
    """The tests' end of the connection to the job's driver."""

    driver: Connection

    def stdask(self, *arguments, status=0, patches=()):
        """Run the command with --mpi. `patches` maps dotted names to the driver's stand-ins."""
        self.driver.send((arguments, status, dict(patches)))
        if not self.driver.poll(PATIENCE_SECONDS):
            self.driver.close()  # A late reply must not reach the next test.
            raise TimeoutError(f"the MPI job hangs in {arguments}")
        reply, failure = self.driver.recv()
        assert not failure, failure
        return reply


@contextmanager
def lasting_job():
    """Start the job. After the block it must end by itself, and no rank may have complained."""
    with tempfile.TemporaryDirectory() as folder:
        address, log = Path(folder, "driver"), Path(folder, "log")
        with log.open("w") as errors:
            job = subprocess.Popen(
                [MPIEXEC, "-n", str(RANKS), sys.executable, __file__, address],
                stdin=subprocess.DEVNULL,
                stderr=errors,
            )

        def connected():
            assert job.poll() is None, log.read_text()
            with suppress(FileNotFoundError, ConnectionRefusedError):
                return Client(os.fspath(address))

        try:
            with wait_for(connected, log.read_text) as driver:
                yield LastingJob(driver)
            assert (job.wait(60), log.read_text()) == (0, "")
        finally:
            job.terminate()


def serve(tests):
    """Run each command that arrives, until the tests hang up."""
    with suppress(EOFError):
        while True:
            arguments, status, patches = tests.recv()
            try:
                with ExitStack() as stack:
                    for name, stand_in in patches.items():
                        stack.enter_context(patch(name, stand_in))
                    tests.send((in_process(*arguments, "--mpi", status=status), None))
            except Exception:
                tests.send((None, format_exc()))


if __name__ == "__main__":
    gc.disable()  # as the command does while it imports
    import dask

    from stdask.parallel import mpi

    with (
        dask.config.set(WAKE_RARELY),
        patch("distributed.scheduler.heartbeat_interval", lambda _workers: HEARTBEAT_SECONDS),
        mpi.mpi_cluster(mpi.MpiOptions(threads=1, preload=("stdask.job.run",))) as cluster,
        patch.object(mpi, "mpi_cluster", lambda _options: nullcontext(cluster)),
        Listener(sys.argv[1]) as listener,
        listener.accept() as tests,
    ):
        serve(tests)
