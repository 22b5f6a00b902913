"""Local workers, a running scheduler and MPI, with real processes on loopback."""

import asyncio
import json
import os
import resource
import signal
import socket
import ssl
from contextlib import suppress

import psutil
import pytest
from cases import distance
from command import all_ended, in_process, started, stdask
from distributed import Client, LocalCluster, Security
from thin_slab import SAVED_ONLY_AT_A_SIGNAL, THIN_SLAB, error_of, uninterrupted

import stdask as package
from stdask.input.input_file import load_settings
from stdask.job.run import Observer, solve
from stdask.parallel.cluster import DaskCluster
from stdask.parallel.lazy import Lazy
from stdask.setup.resolve import resolve
from stdask.solvers.interface import Mixing
from stdask.solvers.trotter.method import TrotterMethod


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def usual_file_limit():
    """The hard limit, under a soft one as low as on most clusters."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(1000, hard), hard))
    yield hard
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def listening(processes):
    sockets = (connection for process in processes for connection in process.net_connections("tcp"))
    return [connection.laddr for connection in sockets if connection.status == psutil.CONN_LISTEN]


def rank(run, number):
    [process] = [p for p in run.children(True) if p.environ().get("PMI_RANK") == str(number)]
    return process


def test_a_client(client, slab):
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL)
    stored = package.run(slab, slab.with_suffix(".zarr"), client=client)
    assert distance(stored, uninterrupted()) < 1e-6
    assert (stored.cores, stored.bytes_moved > 0) == (4, True)


def test_a_running_scheduler_by_address_and_by_file(client, slab):
    file = slab.with_name("scheduler.json")
    file.write_text(json.dumps({"address": client.scheduler.address}))
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL + "max_iterations = 4\n")
    in_process("run", slab, "--scheduler", client.scheduler.address, status=3)
    assert in_process("run", slab, "--scheduler", file, "--resume").stderr == ""
    assert error_of(slab) < 1e-6
    assert len(client.nthreads()) == 2


def test_an_open_system_and_a_model_on_workers(client):
    trap = {"cell": [12.0, 12.0], "harmonic": {"frequency": 1}, "particles": 12}
    tables = {"system": trap, "interaction": {"pair": lambda r: 1 / r}}
    tables |= {"grid": {"chunks": [20, 30]}, "method": {"smearing": 0.3}}
    tables |= {"scf": {"tolerance": 1e-2}}
    assert distance(package.run(tables, client=client), package.run(tables)) < 1e-5


def test_the_scheduler_forgets_earlier_iterations(client, slab, monkeypatch):
    class Counter(Observer):
        def iterated(self, number, record):
            counts.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    counts = []
    monkeypatch.setattr(TrotterMethod, "mixing", Mixing(depth=2))
    slab.write_text(THIN_SLAB.replace("1e-6", "1e-30") + "max_iterations = 8\n")
    solve(resolve(load_settings(slab)), DaskCluster(client), Counter())
    assert len(counts) == 8
    assert counts[-1] <= 1.1 * max(counts[2:5])


def test_an_error_in_a_task_reaches_the_driver(client):
    with pytest.raises(ZeroDivisionError):
        DaskCluster(client).run(Lazy(abs, Lazy(divmod, 1, 0)), Lazy(abs, 1))


def assert_on_loopback_with_all_files(processes, file_limit, but=()):
    assert {address.ip for address in set(listening(processes)) - set(but)} == {"127.0.0.1"}
    for process in processes:
        if listening([process]):
            assert process.rlimit(resource.RLIMIT_NOFILE)[0] == min(file_limit, 1 << 20)


def test_local_workers_are_silent_survive_a_loss_and_leave_nothing(slab, hold, usual_file_limit):
    with started("run", slab, "--workers", 2) as run:
        hold.await_run(run)
        family = [run, *run.children(recursive=True)]
        assert_on_loopback_with_all_files(family, usual_file_limit)
        next(child for child in run.children() if listening([child])).kill()
        hold.release()
        output, errors = run.communicate(timeout=200)
        assert (run.returncode, errors) == (0, "")
        assert all_ended(family)
    assert "A worker was lost" in output
    assert error_of(slab) < 1e-6


def test_mpi_is_silent_admits_no_stranger_and_leaves_nothing(slab, hold, usual_file_limit):
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL)
    with started("run", slab, ranks=3) as run:
        hold.await_run(run)
        family, ranks = run.children(recursive=True), [rank(run, n) for n in range(3)]
        # The ranks inherit a socket of mpiexec's own.
        assert_on_loopback_with_all_files(ranks, usual_file_limit, but=listening([run]))
        assert_refuses_strangers(set(listening(ranks[:1])) - set(listening([run])))
        hold.release()
        _, errors = run.communicate(timeout=200)
        assert (run.returncode, errors) == (0, "")
        assert all_ended(family)
    assert error_of(slab) < 1e-6


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM], ids=lambda n: n.name)
def test_a_signal_to_mpiexec_abandons_a_long_pass_and_saves_the_state(slab, hold, number):
    slab.write_text(SAVED_ONLY_AT_A_SIGNAL)
    with started("run", slab, ranks=3) as run:
        hold.await_run(run)
        run.send_signal(number)
        _, errors = run.communicate(timeout=60)
    assert (run.returncode, "is saved" in errors) == (3, True), errors


def assert_refuses_strangers(addresses):
    [port] = [address.port for address in addresses if speaks_tls(address.port)]
    for scheme, security in (("tcp", None), ("tls", Security.temporary())):
        with pytest.raises((OSError, RuntimeError, asyncio.TimeoutError)):
            Client(f"{scheme}://127.0.0.1:{port}", security=security, timeout=0.5)
    with trusting_connection(port) as keyless, suppress(ssl.SSLError, ConnectionError):
        assert keyless.recv(1) == b""


def trusting_connection(port):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context.wrap_socket(socket.create_connection(("127.0.0.1", port), timeout=5))


def speaks_tls(port):
    with suppress(OSError), trusting_connection(port):
        return True


@pytest.mark.parametrize(
    ("ranks", "text", "flags", "message"),
    [
        (2, THIN_SLAB, [], "at least 3 ranks"),
        (3, THIN_SLAB + "tolerence = 1\n", [], "did you mean 'tolerance'"),
        (3, THIN_SLAB, ["--interface", "ib7"], "has no ib7"),
        (3, THIN_SLAB, ["--workers", "2"], "only one of"),
    ],
    ids=["few ranks", "input", "interface", "flags"],
)
def test_a_fault_ends_the_whole_job_with_one_message(slab, ranks, text, flags, message):
    slab.write_text(text)
    [line] = stdask("run", slab, *flags, ranks=ranks, status=2).stderr.splitlines()
    assert message in line


def test_an_exception_on_a_worker_s_rank_ends_the_job(slab, monkeypatch):
    (slab.parent / "sitecustomize.py").write_text(
        "import os\n"
        "if os.environ.get('PMI_RANK') == '2':\n"
        "    import distributed\n"
        "    distributed.Worker.__init__ = lambda *a, **k: 1 / 0\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(slab.parent), os.pathsep)
    reply = stdask("run", slab, ranks=3, status=1)
    assert reply.stderr.count("error: rank 2 failed: ZeroDivisionError") == 1


def test_a_missing_scheduler_file_is_refused(slab):
    reply = in_process("run", slab, "--scheduler", "absent", status=2)
    assert "nor a scheduler file" in reply.stderr
