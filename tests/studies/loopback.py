"""A Dask cluster within this process, which listens only on loopback."""

from contextlib import contextmanager

from distributed import Client, LocalCluster

from stdask.parallel.launch import NO_DASHBOARD


@contextmanager
def client_of(workers):
    addresses = {"worker_dashboard_address": NO_DASHBOARD, "dashboard_address": NO_DASHBOARD}
    team = {"n_workers": workers, "threads_per_worker": 1, "processes": False}
    with (
        LocalCluster(host="127.0.0.1", protocol="tcp", **team, **addresses) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
