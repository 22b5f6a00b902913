"""The `stdask` command. Each subcommand imports its own work, so that help and errors are quick."""

import os
import sys
import warnings
from typing import Annotated

import typer

import stdask
from stdask.cli import basis, cluster, export, info, plot, potential, results, run, scale
from stdask.cli.status import Status
from stdask.errors import InputError, RunError
from stdask.job.kinds import KINDS

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for kind in KINDS.values():
    app.command()(run.job_command(kind))
for command in (
    results.check,
    results.bands,
    results.dos,
    results.orbitals,
    basis.basis,
    potential.potential,
    cluster.plan,
    cluster.submit,
    scale.scale,
    info.info,
    plot.plot,
    export.export,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"stdask {stdask.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Density functional theory at linear cost, from orbital-free densities to Kohn-Sham."""


def main() -> None:
    # Dask's tasks already use every core, so OpenBLAS's own threads would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="stdask")
    except (InputError, RunError, OSError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr, flush=True)
        sys.exit(Status.BAD_INPUT if isinstance(error, InputError) else Status.FAILED)
