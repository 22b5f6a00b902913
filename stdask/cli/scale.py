"""`stdask scale`."""

from pathlib import Path
from typing import Annotated

import typer

from stdask.cli import options
from stdask.cli.status import Status, exiting_on_signals
from stdask.scaling.request import SeriesKind, SeriesRequest, parse_counts, parse_repeats


def scale(
    input_file: options.InputFile,
    output: Annotated[Path | None, options.output("The series. [default: INPUT-KIND.zarr]")] = None,
    kind: Annotated[
        SeriesKind | None, typer.Option(help="[default: from what the lists vary; else size]")
    ] = None,
    repeat: Annotated[
        str | None, typer.Option(metavar="LIST", help="Copies of the system: 1,2,3 or 2,2x2x4.")
    ] = None,
    workers: Annotated[
        str | None, typer.Option(metavar="LIST", help="Worker processes: 2 or 1,2,4.")
    ] = None,
    threads: Annotated[
        str | None, typer.Option(metavar="LIST", help="Cores of each process: 2 or 1,2,4.")
    ] = None,
    mpi: Annotated[bool, typer.Option("--mpi", help="Start the workers with mpiexec.")] = False,
    as_jobs: Annotated[
        bool, typer.Option("--slurm", help="Submit each run as a job, and wait for them.")
    ] = False,
    profile_file: options.ProfileFile = None,
    time: options.Time = None,
    partition: options.Partition = None,
    account: options.Account = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Time a series of growing size or cores, fit its exponent, and plot it.

    The same command continues a series that was interrupted.
    """
    from stdask.input.input_file import load_settings
    from stdask.slurm.profile import load_profile

    settings = load_settings(input_file)
    counts = parse_counts(workers, "--workers"), parse_counts(threads, "--threads")
    request = SeriesRequest(kind, parse_repeats(repeat), *counts, mpi)
    profile = load_profile(profile_file, time=time, partition=partition, account=account)

    from stdask.cli import scale_report as report
    from stdask.scaling.dataset import Store, usable
    from stdask.scaling.launchers import LocalLauncher, SlurmLauncher
    from stdask.scaling.points import kind_of
    from stdask.scaling.series import Series

    default = input_file.with_name(f"{input_file.stem}-{kind_of(request)}.zarr")
    store = Store((output or default).absolute())
    local = LocalLauncher(profile if mpi else None)
    launcher = SlurmLauncher(profile, report.job) if as_jobs else local
    series = Series.checked(settings, request, launcher, store, overwrite)
    with exiting_on_signals("The same command continues."), store.output.claim() as lock:
        measured = series.begin(overwrite, lock)
        report.heading()
        for point in measured:
            report.row(point, series.sizes[point], measured[point])
        for point in series.complete(measured, lock):
            report.row(point, series.sizes[point], measured[point])
    data = series.dataset(measured)
    report.summary(data, store)
    if (data["status"] == "failed").any():
        raise typer.Exit(Status.FAILED)
    raise typer.Exit(Status.DONE if usable(data).all() else Status.UNCONVERGED)
