"""A cluster on the ranks of an MPI job: rank 0 is the scheduler, rank 1 drives, the others work.

A rank that fails alone leaves the others waiting until the allocation is spent. So the ranks agree
on every check before they start, and abort the job on any failure that they cannot agree on.
"""

import gc
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.metadata import distributions
from importlib.util import find_spec
from typing import Any

import dask
import psutil
from distributed import Client

from stdask.errors import RunError
from stdask.parallel.cluster import PATIENCE_SECONDS
from stdask.parallel.launch import NO_DASHBOARD, configuration, ignore_stop_signals, silence_dask
from stdask.parallel.phases import MpiCluster
from stdask.parallel.ranks import (
    MPI_MODULES,
    SERVICE_RANKS,
    launched_rank,
    launched_size,
    refuse,
    slurm_plugin,
)
from stdask.parallel.resources import allowed_cores, allowed_memory, raise_file_limit, shared_cores
from stdask.parallel.serialized import MPI_LOCK, Serialized
from stdask.parallel.station import Station
from stdask.parallel.tls import tls_configuration

_DRIVER = 1  # the driver's rank
_POLL_SECONDS = 0.05  # between the calls that keep MPI delivering while Dask starts
# The scheduler has one connection to each worker for its tasks, and one for its heartbeat.
_FILES_PER_RANK = 2


@dataclass(frozen=True)
class MpiOptions:
    """The flags of a run under MPI. `threads` is for each worker, and `memory` for all."""

    threads: int | None = None
    memory: int | None = None
    interface: str | None = None
    dashboard: str | None = None
    tls: bool = True
    preload: tuple[str, ...] = ()
    """Modules that the workers import as they start, rather than during their first tasks."""


@dataclass(frozen=True)
class _Rank:
    """What a rank tells the others: where it runs, and any fault that keeps it from starting."""

    host: str
    cpus: frozenset[int]
    fault: str | None


@contextmanager
def mpi_cluster(options: MpiOptions) -> Iterator[Callable[[], MpiCluster]]:
    """Start the cluster. The driver gets a function that waits for the workers and returns it.

    The driver can thus read its input while they load. All other ranks serve it, and then exit.
    """
    files = raise_file_limit()
    world = Serialized(_world())
    fault = _thread_fault() or _interface_fault(options.interface) or _file_fault(files, world.size)
    cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    ranks: list[_Rank] = world.allgather(_Rank(socket.gethostname(), frozenset(cpus), fault))
    if fault := next((rank.fault for rank in ranks if rank.fault), None):
        refuse(fault, world.rank)
    silence_dask()
    _keep_ase_serial()
    if world.rank != _DRIVER:
        ignore_stop_signals()
    if world.rank == 0:
        dask_setup(None)
    with _aborting(world), _delivering(world):
        client = _start(world, ranks, options)
    if client is None:
        sys.exit(0)

    @cache
    def cluster() -> MpiCluster:
        _await_workers(world, client)
        return MpiCluster(client)

    try:
        yield cluster
    finally:
        # Even a run that fails at once waits: a worker that came late would find no scheduler.
        if not cluster.cache_info().currsize:
            _await_workers(world, client)
        with _aborting(world):
            client.shutdown()


def dask_setup(_server: object) -> None:
    """Dask calls this in each worker after its imports, for which garbage collection is off."""
    gc.freeze()
    gc.enable()


def _world() -> Any:
    if missing := [name for name in MPI_MODULES if not find_spec(name)]:
        fault = f"--mpi needs {', '.join(missing)}; install stdask with its extra 'mpi'"
        refuse(fault, launched_rank())
    _choose_plain_transport()
    _choose_thread_level()
    try:
        from mpi4py.MPI import COMM_WORLD as world
        from mpi4py.MPI import get_vendor
    except (ImportError, RuntimeError) as error:
        refuse(
            f"--mpi found no MPI library; load the site's MPI module, or pip install mpich "
            f"({str(error).splitlines()[0]})",
            launched_rank(),
        )
    if world.size == 1 and launched_size() > 1:
        vendor = get_vendor()[0]
        refuse(
            f"--mpi: the {launched_size()} tasks were started as separate MPI worlds of one rank; "
            f"mpi4py loads {vendor}, so use its mpiexec, or srun --mpi={slurm_plugin(vendor)}",
            launched_rank(),
        )
    if world.size <= SERVICE_RANKS:
        refuse(
            f"--mpi needs at least 3 ranks, for the scheduler, the driver and a worker, but has "
            f"{world.size}; start it as mpiexec -n 4 stdask run INPUT.toml --mpi",
            world.rank,
        )
    return world


def _choose_plain_transport() -> None:
    """Under Slurm, two transports of PyPI's MPICH fail at random. The plain one does not.

    UCX announces its address with whatever follows it in memory, which overflows the line that
    `srun --mpi=pmi2` reads. Shared memory clashes where two nodes are parts of one machine.
    """
    if "SLURM_STEP_ID" in os.environ and any(distributions(name="mpich")):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
        os.environ.setdefault("MPIR_CVAR_NOLOCAL", "1")


def _choose_thread_level() -> None:
    """Ask for THREAD_SERIALIZED: at mpi4py's THREAD_MULTIPLE, Open MPI drops a UCX that lacks it.

    A level that a script has set is kept, and mpi4py lets MPI4PY_RC_THREAD_LEVEL override both.
    """
    import mpi4py

    vars(mpi4py.rc).setdefault("thread_level", "serialized")


def _keep_ase_serial() -> None:
    """Hide MPI from ASE, which would wait for all ranks to join in what only one of them does."""
    import ase.parallel

    vars(ase.parallel.world)["comm"] = ase.parallel.DummyMPI()


def _thread_fault() -> str | None:
    from mpi4py import MPI, rc

    if MPI.Query_thread() >= MPI.THREAD_SERIALIZED:
        return None
    if not rc.threads or rc.thread_level in ("single", "funneled"):
        name = "MPI4PY_RC_THREAD_LEVEL" if rc.threads else "MPI4PY_RC_THREADS"
        return f"--mpi calls MPI from several threads, which {name} forbids; unset it"
    return "--mpi: this MPI library allows no calls from threads; load one that does"


def _interface_fault(interface: str | None) -> str | None:
    present = [
        name
        for name, addresses in psutil.net_if_addrs().items()
        if any(address.family == socket.AF_INET for address in addresses)
    ]
    if not interface or interface in present:
        return None
    return f"--interface: {socket.gethostname()} has no {interface}, but {', '.join(present)}"


def _file_fault(files: int, ranks: int) -> str | None:
    if files >= (needed := psutil.Process().num_fds() + _FILES_PER_RANK * ranks):
        return None
    return (
        f"--mpi: {ranks} ranks need over {needed} open files, but {socket.gethostname()} allows "
        f"{files} (ulimit -Hn); use fewer tasks with more threads each"
    )


@contextmanager
def _aborting(world: Any) -> Iterator[None]:
    """End the whole job if this rank raises."""
    try:
        yield
    except BaseException as error:
        stopped = isinstance(error, KeyboardInterrupt)
        cause = str(error) if stopped else f"error: rank {world.rank} failed: {error!r}"
        print(cause, file=sys.stderr, flush=True)
        status = 3 if stopped else 1
        # Abort may return before the launcher has ended this rank. No task calls MPI after it.
        with MPI_LOCK:
            world.Abort(status)
            os._exit(status)


@contextmanager
def _delivering(world: Any) -> Iterator[None]:
    """Poll MPI in the background, since over TCP it sends messages only during its own calls.

    dask-mpi makes none after its barrier. A rank may leave that with its own message unsent, and
    the scheduler would then wait in it for ever.
    """
    done = threading.Event()

    def poll() -> None:
        while not done.wait(_POLL_SECONDS):
            world.Iprobe()

    thread = threading.Thread(target=poll)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _start(world: Any, ranks: list[_Rank], options: MpiOptions) -> Client | None:
    from dask_mpi import initialize

    dask.config.set(configuration(options.dashboard))
    if options.tls:
        dask.config.set(world.bcast(tls_configuration() if world.rank == 0 else None))
    this_rank, workers = ranks[world.rank], ranks[SERVICE_RANKS:]
    neighbours = [rank for rank in workers if rank.host == this_rank.host]
    sharing = max(1, sum(bool(rank.cpus & this_rank.cpus) for rank in neighbours))
    # The scheduler and the driver hold no fields, and need a fraction of a worker's memory.
    share = int(allowed_memory() / (len(neighbours) + 0.25))
    memory = options.memory // len(workers) if options.memory else share
    works = world.rank >= SERVICE_RANKS
    peers = world.Split(works)
    station = Station(peers, memory) if works else None
    if not initialize(
        interface=options.interface or _loopback_if_alone(ranks),
        nthreads=options.threads or max(1, min(allowed_cores(), shared_cores() // sharing)),
        memory_limit=memory,
        protocol="tls" if options.tls else "tcp",
        dashboard=bool(options.dashboard),
        dashboard_address=options.dashboard or NO_DASHBOARD,
        worker_options={
            "dashboard_address": NO_DASHBOARD,
            "death_timeout": PATIENCE_SECONDS,
            "preload": [*options.preload, __name__],
        },
        comm=world,
        exit=False,
    ):
        if station:
            station.close()
        return None
    return Client(set_as_default=False)


def _await_workers(world: Any, client: Client) -> None:
    with _aborting(world), _delivering(world):
        try:
            client.wait_for_workers(world.size - SERVICE_RANKS, PATIENCE_SECONDS)
        except TimeoutError:
            raise RunError("some workers cannot reach the scheduler; try --interface") from None


def _loopback_if_alone(ranks: list[_Rank]) -> str | None:
    if len({rank.host for rank in ranks}) > 1:
        return None
    return next((name for name in ("lo", "lo0") if name in psutil.net_if_addrs()), None)
