"""`stdask run`."""

import re
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated

import typer

from stdask.cli import options
from stdask.cli.startup import defer_collection, resume_collection
from stdask.cli.status import Status, exiting_on_signals
from stdask.errors import InputError
from stdask.parallel.ranks import launched_rank, refuse

if TYPE_CHECKING:
    from stdask.parallel.executor import Executor


def run(
    input_file: options.InputFile,
    output: options.OutputStore = None,
    workers: options.Workers = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A running Dask scheduler, or its scheduler file."),
    ] = None,
    mpi: Annotated[bool, typer.Option("--mpi", help="Use the ranks of mpiexec or srun.")] = False,
    interface: Annotated[
        str | None, typer.Option(metavar="NAME", help="With --mpi: the fast network, such as ib0.")
    ] = None,
    no_tls: Annotated[
        bool, typer.Option("--no-tls", help="With --mpi: let anyone on the network connect.")
    ] = False,
    threads: options.Threads = None,
    memory: options.Memory = None,
    dashboard: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", help="Serve Dask's dashboard, by default on loopback."),
    ] = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Solve for the self-consistent density, and store it as Zarr."""
    try:
        flags = _ClusterFlags(
            workers, scheduler, mpi, interface, no_tls, threads, memory, dashboard
        )
    except InputError as error:
        refuse(str(error), launched_rank() if mpi else 0)
    defer_collection()
    with exiting_on_signals(), ExitStack() as stack:
        # Under MPI only the driver goes on from here, so that each message is printed once.
        executor = stack.enter_context(flags.start()) if mpi else None
        from stdask.input.input_file import load_settings

        settings = load_settings(input_file)

        from stdask.cli.report import Report
        from stdask.job.journal import Mode, check_output
        from stdask.job.run import solve_into
        from stdask.setup.resolve import resolve
        from stdask.storage.output import Output

        target = Output((output or input_file.with_suffix(".zarr")).absolute())
        with Report() as report:
            mode, setup = Mode.of(resume, overwrite), resolve(settings)
            resume_collection()
            if not target.is_claimed():
                # Again later, but this does not wait for workers.
                setup = check_output(target, setup, mode)
            executor = executor or stack.enter_context(flags.start())
            computed = solve_into(target, mode, setup, executor, report)
        converged = report.finished(target.path, computed)
    raise typer.Exit(Status.DONE if converged else Status.UNCONVERGED)


@dataclass(frozen=True)
class _ClusterFlags:
    """The flags that choose between threads, local workers, a running scheduler and MPI."""

    workers: int | None
    scheduler: str | None
    mpi: bool
    interface: str | None
    no_tls: bool
    threads: int | None
    memory: str | None
    dashboard: str | None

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

    def start(self) -> AbstractContextManager["Executor"]:
        memory, dashboard = options.memory_in_bytes(self.memory), self.dashboard
        if dashboard and ":" not in dashboard:
            dashboard = f"127.0.0.1:{dashboard}"
        if self.mpi:
            import stdask.job.run  # noqa: F401  (on all ranks at once, and not on each in turn)
            from stdask.parallel.mpi import MpiOptions, mpi_cluster

            resume_collection()
            tls = not self.no_tls
            return mpi_cluster(MpiOptions(self.threads, memory, self.interface, dashboard, tls))
        if self.scheduler:
            from stdask.parallel.launch import joined_cluster

            return joined_cluster(self.scheduler)
        if self.workers:
            from stdask.parallel.launch import local_cluster

            return local_cluster(self.workers, self.threads, memory, dashboard)
        from stdask.parallel.executor import Threads

        return nullcontext(Threads(self.threads, memory))
