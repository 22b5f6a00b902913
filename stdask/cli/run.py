"""`stdask run`."""

from pathlib import Path
from typing import Annotated

import typer

from stdask.cli.status import Status


def run(
    input_file: Annotated[Path, typer.Argument(metavar="INPUT.toml", help="The input file.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The result. [default: INPUT.zarr, beside the input]"),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an existing result.")
    ] = False,
) -> None:
    """Solve for the self-consistent density, and store it as Zarr."""
    from stdask.io.input_file import load_settings

    settings = load_settings(input_file)

    from stdask.cli.report import Report
    from stdask.io.output import Output
    from stdask.job.run import solve_into
    from stdask.job.setup import resolve
    from stdask.parallel.executor import Threads

    target = Output((output or input_file.with_suffix(".zarr")).absolute())
    with Report() as report:
        outcome = solve_into(target, overwrite, resolve(settings), Threads(), report)
    report.finished(outcome, target.path)
    raise typer.Exit(Status.DONE if outcome.converged else Status.UNCONVERGED)
