"""`stdask.run`, `stdask.md` and the other jobs, from Python."""

import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

import xarray

from stdask.api.executor import executor_for
from stdask.errors import InputError, StdaskWarning
from stdask.input.input_file import load_settings
from stdask.input.values import expand_home
from stdask.job.journal import Mode
from stdask.job.kinds import KINDS, JobKind
from stdask.storage.output import Output
from stdask.storage.result import open_result

if TYPE_CHECKING:
    from distributed import Client

_ARGUMENTS = """

A result that has not reached its goal is returned with a warning.

Args:
    source: The path of an input file, or a dict with the same tables.
    output: The Zarr store to write and then open. Without it the result is in memory.
    client: The Dask cluster to work on. Without it the work is done in this process.
    resume: Whether to continue what an earlier run has left at `output`.
    overwrite: Whether an existing result may be replaced.
"""


class JobFunction(Protocol):
    """The signature that all jobs have in Python."""

    def __call__(
        self,
        source: str | os.PathLike[str] | Mapping[str, Any],
        output: str | os.PathLike[str] | None = None,
        *,
        client: "Client | None" = None,
        resume: bool = False,
        overwrite: bool = False,
    ) -> xarray.Dataset: ...


def _function(kind: JobKind) -> JobFunction:
    def function(
        source: str | os.PathLike[str] | Mapping[str, Any],
        output: str | os.PathLike[str] | None = None,
        *,
        client: "Client | None" = None,
        resume: bool = False,
        overwrite: bool = False,
    ) -> xarray.Dataset:
        mode = Mode.of(resume, overwrite)
        if resume and output is None:
            raise InputError("resume needs an output to resume from")
        target = None if output is None else Output(expand_home(output).absolute())
        job = kind.job_for(load_settings(source), target, mode)
        if target is None:
            result = job.in_memory(executor_for(client))
        else:
            job.compute(target, mode, executor_for(client), job.silent())
            result = open_result(target.path)
        if shortfall := job.shortfall(result):
            warnings.warn(shortfall, StdaskWarning, stacklevel=2)
        return result

    function.__name__ = function.__qualname__ = kind.name
    function.__doc__ = kind.purpose + _ARGUMENTS
    return function


run = _function(KINDS["run"])
relax = _function(KINDS["relax"])
md = _function(KINDS["md"])
neb = _function(KINDS["neb"])
phonons = _function(KINDS["phonons"])
eos = _function(KINDS["eos"])
batch = _function(KINDS["batch"])
