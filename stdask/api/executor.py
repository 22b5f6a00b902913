"""Where the work of a Python call is done."""

from typing import TYPE_CHECKING

from stdask.errors import InputError
from stdask.parallel.executor import Executor, Threads

if TYPE_CHECKING:
    from distributed import Client


def executor_for(client: "Client | None") -> Executor:
    if client is None:
        return Threads()
    from distributed import Client

    from stdask.parallel.cluster import DaskCluster

    if not isinstance(client, Client) or client.asynchronous:
        raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
    return DaskCluster(client)
