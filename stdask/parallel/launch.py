"""Starting workers on this machine, or joining a cluster that is running already."""

import atexit
import gc
import json
import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster

from stdask.errors import InputError, RunError
from stdask.parallel.cluster import DaskCluster
from stdask.parallel.resources import allowed_cores, allowed_memory, raise_file_limit
from stdask.signals import STOP_SIGNALS

NO_DASHBOARD = "127.0.0.1:0"
"""A loopback address, as Dask starts an HTTP server unasked, and by default on all interfaces."""
_CONNECT_SECONDS = 15  # the wait for a scheduler, after which its address counts as wrong

_CONFIGURATION = {
    # A full worker spills to disk. Pausing it would hang the run, and ending it would fail the run.
    "distributed.worker.memory.target": 0.45,
    "distributed.worker.memory.spill": 0.7,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
    # Chunks have their homes, and a stolen task would drag its blocks across the network.
    "distributed.scheduler.work-stealing": False,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.http.routes": [],
    "distributed.admin.large-graph-warning-threshold": "1 TB",
    # These logs would grow over a hundred iterations.
    "distributed.admin.low-level-log-length": 100,
    "distributed.admin.log-length": 100,
    "distributed.scheduler.dashboard.tasks.task-stream-length": 1000,
    "distributed.diagnostics.computations.max-history": 1,
    # Freed blocks go back to the system by themselves; trimming after each is slow.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}
_WITHOUT_DASHBOARD = {
    "distributed.scheduler.http.routes": [],
    # Each process would wake fifty times a second, to watch itself.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.system-monitor.interval": "5s",
}


def configuration(dashboard: str | None) -> dict[str, Any]:
    """Dask's settings for a cluster that serves one run."""
    return _CONFIGURATION | ({} if dashboard else _WITHOUT_DASHBOARD)


def silence_dask() -> None:
    """Turn off Dask's log, which has tracebacks even on success. Real faults reach the driver."""
    for name in ("distributed", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)


def ignore_stop_signals() -> None:
    """Keep a worker alive at a signal: the driver needs it for the last checkpoint."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def dask_setup(_worker: object) -> None:
    """Dask calls this in each local worker as it starts."""
    silence_dask()
    ignore_stop_signals()
    atexit.register(gc.freeze)  # the last collection would take half a second


@contextmanager
def local_cluster(
    workers: int, threads: int | None, memory: int | None, dashboard: str | None
) -> Iterator[DaskCluster]:
    silence_dask()
    raise_file_limit()
    with (
        dask.config.set(configuration(dashboard)),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads or max(1, allowed_cores() // workers),
            memory_limit=(memory or allowed_memory()) // workers,
            host="127.0.0.1",
            dashboard_address=dashboard or NO_DASHBOARD,
            scheduler_kwargs={"dashboard": bool(dashboard)},
            worker_dashboard_address=NO_DASHBOARD,
            silence_logs=logging.CRITICAL + 1,
            preload=[__name__],
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield DaskCluster(client)


@contextmanager
def joined_cluster(scheduler: str) -> Iterator[DaskCluster]:
    """Connect to a running scheduler, given by its address or by the path of a scheduler file."""
    address = _address_in(Path(scheduler)) if ":" not in scheduler else scheduler
    silence_dask()
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler: {address} is not an address ({error})") from None
    except (OSError, TypeError, RuntimeError) as error:
        raise RunError(f"cannot connect to the scheduler at {address}: {error}") from None
    with client:
        yield DaskCluster(client)


def _address_in(file: Path) -> str:
    """The address in a scheduler file. Dask would wait for ever for a missing or malformed one."""
    try:
        return str(json.loads(file.read_bytes())["address"])
    except OSError as error:
        cause = str(error.strerror).lower()
    except (ValueError, KeyError, TypeError):
        cause = "it names no address"
    raise InputError(
        f"--scheduler: {file} is neither an address such as tcp://host:8786 nor a scheduler file "
        f"({cause})"
    )
