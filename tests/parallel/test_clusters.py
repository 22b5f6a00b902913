"""Local workers, a running scheduler and MPI, with real processes on loopback."""

import asyncio
import json
import signal
import socket
import ssl
from contextlib import suppress

import psutil
import pytest
import xarray as xr
from cases import distance
from command import SLAB, all_ended, await_iteration, started, stdask
from distributed import Client, LocalCluster, Security

import stdask as package
from stdask.input.input_file import load_settings
from stdask.job.run import Observer, solve
from stdask.parallel.cluster import Cluster
from stdask.setup.resolve import resolve


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def result(slab):
    return xr.open_zarr(slab.with_suffix(".zarr"))


def listening(processes):
    sockets = (one for process in processes for one in process.net_connections("tcp"))
    return [one.laddr for one in sockets if one.status == psutil.CONN_LISTEN]


def rank(run, number):
    [process] = [p for p in run.children(True) if p.environ().get("PMI_RANK") == str(number)]
    return process


def test_a_client(client, slab, uninterrupted):
    assert distance(package.run(slab, client=client), uninterrupted) < 1e-6
    stored = package.run(slab, slab.with_suffix(".zarr"), client=client)
    assert distance(stored, uninterrupted) < 1e-6
    assert (stored.cores, stored.bytes_moved > 0) == (4, True)


@pytest.mark.parametrize("by_file", [False, True])
def test_a_running_scheduler(client, slab, uninterrupted, by_file):
    (slab.parent / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    address = slab.parent / "scheduler.json" if by_file else client.scheduler.address
    assert stdask("run", slab, "--scheduler", address).stderr == ""
    assert distance(result(slab), uninterrupted) < 1e-6
    assert len(client.nthreads()) == 2


def test_an_open_system_and_a_model_on_workers(client):
    trap = {"cell": [12.0, 12.0], "harmonic": {"frequency": 1}, "particles": 12}
    tables = {
        "system": trap,
        "interaction": {"pair": lambda r: 1 / r},
        "grid": {"chunks": [20, 30]},
    }
    tables["method"] = {"smearing": 0.3}
    assert distance(package.run(tables, client=client), package.run(tables)) < 1e-5


def test_the_scheduler_forgets_earlier_iterations(client, slab):
    class Counter(Observer):
        def iterated(self, number, record):
            counts.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    counts = []
    slab.write_text(SLAB.replace("1e-6", "1e-30") + "max_iterations = 24\n")
    solve(resolve(load_settings(slab)), Cluster(client), Counter())
    assert len(counts) == 24
    assert counts[-1] <= 1.1 * max(counts[12:15])


def test_an_error_in_a_task_reaches_the_driver(client):
    from stdask.parallel.lazy import Lazy

    with pytest.raises(ZeroDivisionError):
        Cluster(client).run(Lazy(abs, Lazy(divmod, 1, 0)), Lazy(abs, 1))


@pytest.mark.parametrize("ranks", [None, 4], ids=["workers", "mpi"])
def test_a_good_run_is_silent_on_loopback_and_leaves_nothing(slab, uninterrupted, ranks):
    with started("run", slab, *([] if ranks else ["--workers", 2]), ranks=ranks) as run:
        await_iteration(run, 1)
        family = [run, *run.children(recursive=True)]
        # The ranks inherit a socket of mpiexec's own.
        addresses = set(listening(family)) - set(listening([run] if ranks else []))
        assert {address.ip for address in addresses} == {"127.0.0.1"}
        _, errors = run.communicate(timeout=200)
        assert (run.returncode, errors) == (0, "")
        assert all_ended(family)
    assert distance(result(slab), uninterrupted) < 1e-6


def test_a_lost_worker_costs_only_time(slab, uninterrupted):
    with started("run", slab, "--workers", 2) as run:
        await_iteration(run, 3)
        next(child for child in run.children() if listening([child])).kill()
        output, errors = run.communicate(timeout=200)
    assert (run.returncode, errors) == (0, "")
    assert "A worker was lost" in output
    assert distance(result(slab), uninterrupted) < 1e-6


def test_a_dead_rank_ends_the_job_which_then_resumes(slab, uninterrupted):
    with started("run", slab, ranks=4) as run:
        await_iteration(run, 3)
        family = run.children(recursive=True)
        rank(run, 3).kill()
        assert run.wait(60) != 0
        assert all_ended(family)
    assert "Resuming after" in stdask("run", slab, "--resume", ranks=3).stdout
    assert distance(result(slab), uninterrupted) < 1e-6


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM], ids=lambda n: n.name)
def test_a_signal_to_mpiexec_saves_the_state(slab, number):
    with started("run", slab, ranks=3) as run:
        await_iteration(run, 2)
        run.send_signal(number)
        _, errors = run.communicate(timeout=120)
    assert (run.returncode, "is saved" in errors) == (3, True), errors


def test_a_client_without_the_job_s_key_is_refused(slab):
    with started("run", slab, ranks=3) as run:
        await_iteration(run, 1)
        rank(run, 1).suspend()
        ports = [address.port for address in listening([rank(run, 0)])]
        [port] = [port for port in ports if speaks_tls(port)]
        for scheme, security in (("tcp", None), ("tls", Security.temporary())):
            with pytest.raises((OSError, RuntimeError, asyncio.TimeoutError)):
                Client(f"{scheme}://127.0.0.1:{port}", security=security, timeout=2)
        with trusting_connection(port) as keyless, suppress(ssl.SSLError, ConnectionError):
            assert keyless.recv(1) == b""
        rank(run, 1).resume()
        assert run.wait(200) == 0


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
        (2, SLAB, [], "at least 3 ranks"),
        (4, SLAB + "tolerence = 1\n", [], "did you mean 'tolerance'"),
        (3, SLAB, ["--interface", "ib7"], "has no ib7"),
        (3, SLAB, ["--workers", "2"], "only one of"),
    ],
    ids=["few ranks", "input", "interface", "flags"],
)
def test_a_fault_ends_the_whole_job_with_one_message(slab, ranks, text, flags, message):
    slab.write_text(text)
    [line] = stdask("run", slab, *flags, ranks=ranks, status=2).stderr.splitlines()
    assert message in line


def test_an_exception_on_a_worker_s_rank_ends_the_job(slab):
    (slab.parent / "sitecustomize.py").write_text(
        "import os\n"
        "if os.environ.get('PMI_RANK') == '2':\n"
        "    import distributed\n"
        "    distributed.Worker.__init__ = lambda *a, **k: 1 / 0\n"
    )
    reply = stdask("run", slab, ranks=4, status=1, env={"PYTHONPATH": str(slab.parent)})
    assert reply.stderr.count("error: rank 2 failed: ZeroDivisionError") == 1


def test_a_missing_scheduler_file_is_refused(slab):
    assert "nor a scheduler file" in stdask("run", slab, "--scheduler", "absent", status=2).stderr
