"""`stdask.run`."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray

from stdask.errors import StdaskWarning
from stdask.io.input_file import load_settings
from stdask.io.output import Output
from stdask.io.result import open_result
from stdask.job.run import Observer, solve, solve_into
from stdask.job.setup import resolve
from stdask.parallel.executor import Threads


def run(
    source: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
) -> xarray.Dataset:
    """Solve for the self-consistent density, and warn if that does not converge.

    Args:
        source: The path of an input file, or a dict with the same tables.
        output: The Zarr store to write and then open. Without it the result is in memory.
        overwrite: Whether an existing result may be replaced.
    """
    setup, executor = resolve(load_settings(source)), Threads()
    if output is None:
        outcome = solve(setup, executor, Observer())
        dataset = outcome.result.in_memory(executor)
    else:
        path = Path(output).absolute()
        outcome = solve_into(Output(path), overwrite, setup, executor, Observer())
        dataset = open_result(path)
    if not outcome.converged:
        warnings.warn(f"not converged: {outcome.advice()}", StdaskWarning, stacklevel=2)
    return dataset
