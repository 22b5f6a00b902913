"""`stdask.run`: one self-consistent calculation from Python."""

import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray

from stdask.api.executor import executor_for
from stdask.errors import InputError, StdaskWarning
from stdask.input.input_file import load_settings
from stdask.input.values import expand_home
from stdask.job.diagnosis.advice import advice
from stdask.job.journal import Mode, resolve_for
from stdask.job.run import Observer, solve, solve_into
from stdask.setup.resolve import resolve
from stdask.storage.output import Output
from stdask.storage.result import open_result

if TYPE_CHECKING:
    from distributed import Client


def run(
    source: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    client: "Client | None" = None,
    resume: bool = False,
    overwrite: bool = False,
) -> xarray.Dataset:
    """Solve for the self-consistent density, and warn if that does not converge.

    Args:
        source: The path of an input file, or a dict with the same tables.
        output: The Zarr store to write and then open. Without it the result is in memory.
        client: The Dask cluster to work on. Without it the work is done in this process.
        resume: Whether to continue what an earlier run has left at `output`.
        overwrite: Whether an existing result may be replaced.
    """
    mode = Mode.of(resume, overwrite)
    if resume and output is None:
        raise InputError("resume needs an output to resume from")
    settings = load_settings(source)
    if output is None:
        dataset = solve(resolve(settings), executor_for(client), Observer())
    else:
        target = Output(expand_home(output).absolute())
        setup, executor = resolve_for(target, settings, mode), executor_for(client)
        solve_into(target, mode, setup, executor, Observer())
        dataset = open_result(target.path)
    if not dataset.converged:
        remedy = advice(dataset.attrs, dataset.history_residual.values.tolist())
        warnings.warn(f"not converged: {remedy}", StdaskWarning, stacklevel=2)
    return dataset
