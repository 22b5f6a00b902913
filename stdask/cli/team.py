"""The flags that choose the workers, which every command that computes shares."""

import functools
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stdask.cli import options
from stdask.cli.status import exiting_on_signals
from stdask.errors import InputError
from stdask.parallel.ranks import launched_rank, refuse

if TYPE_CHECKING:
    from stdask.parallel.executor import Executor

_PRELOAD = ("stdask.job.run", "scipy.linalg")


@dataclass(frozen=True)
class Team:
    """The choice between threads, local workers, a running scheduler and MPI."""

    workers: options.Workers = None
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A running Dask scheduler, or its scheduler file."),
    ] = None
    mpi: Annotated[bool, typer.Option("--mpi", help="Use the ranks of mpiexec or srun.")] = False
    interface: Annotated[
        str | None, typer.Option(metavar="NAME", help="With --mpi: Dask's network, such as ib0.")
    ] = None
    no_tls: Annotated[
        bool, typer.Option("--no-tls", help="With --mpi: let anyone on the network connect.")
    ] = False
    threads: options.ThreadCount = None
    memory: options.Memory = None
    dashboard: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", help="Serve Dask's dashboard, by default on loopback."),
    ] = None

    def __post_init__(self) -> None:
        options.memory_in_bytes(self.memory)
        if bool(self.workers) + bool(self.scheduler) + self.mpi > 1:
            raise InputError("give only one of --workers, --scheduler and --mpi")
        if (self.interface or self.no_tls) and not self.mpi:
            raise InputError("--interface and --no-tls are for --mpi only")
        if self.scheduler and (self.threads or self.memory):
            raise InputError("a running scheduler's workers have their own threads and memory")
        if self.dashboard and not (self.workers or self.mpi):
            raise InputError("--dashboard is for --workers and --mpi only")
        if self.dashboard and not re.fullmatch(r"([\w.-]+:)?\d{1,5}", self.dashboard):
            raise InputError(f"--dashboard: must be a port or HOST:PORT, not {self.dashboard!r}")
        if self.dashboard and not find_spec("bokeh"):
            raise InputError("--dashboard needs Bokeh; pip install bokeh")

    @contextmanager
    def on_demand(self, remedy: str) -> Iterator[Callable[[], "Executor"]]:
        """Yield a call that starts the workers, so that the input can be checked before they start.

        MPI starts at once instead. Only its driver enters the block, so messages are printed once.
        If a signal stops the block, the command prints `remedy` and exits.
        """
        memory, dashboard = options.memory_in_bytes(self.memory), self.dashboard
        if dashboard and ":" not in dashboard:
            dashboard = f"127.0.0.1:{dashboard}"
        with exiting_on_signals(remedy), ExitStack() as stack:
            if self.mpi:
                from stdask.parallel.mpi import MpiOptions, mpi_cluster

                tls = not self.no_tls
                chosen = MpiOptions(self.threads, memory, self.interface, dashboard, tls, _PRELOAD)
                yield stack.enter_context(mpi_cluster(chosen))
            else:
                yield functools.cache(lambda: stack.enter_context(self._start(memory, dashboard)))

    def _start(
        self, memory: int | None, dashboard: str | None
    ) -> AbstractContextManager["Executor"]:
        if self.scheduler:
            from stdask.parallel.launch import joined_cluster

            return joined_cluster(self.scheduler)
        if self.workers:
            from stdask.parallel.launch import local_cluster

            return local_cluster(self.workers, self.threads, memory, dashboard)
        from stdask.parallel.executor import Threads
        from stdask.parallel.resources import allowed_cores, share_heaps

        share_heaps(self.threads or allowed_cores())
        return nullcontext(Threads(self.threads, memory))


def with_team(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's keyword parameter `team` by the fields of `Team`, each as a flag."""
    signature, flags = inspect.signature(command), inspect.signature(Team).parameters

    @functools.wraps(command)
    def with_flags(**given: Any) -> None:
        chosen = {name: given.pop(name) for name in flags}
        try:
            team = Team(**chosen)
        except InputError as error:
            refuse(str(error), launched_rank() if chosen["mpi"] else 0)
        command(team=team, **given)

    parameters = [
        expanded.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, parameter in signature.parameters.items()
        for expanded in (flags.values() if name == "team" else [parameter])
    ]
    # Typer reads both the signature and the annotations.
    with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {flag.name: flag.annotation for flag in parameters}
    return with_flags
