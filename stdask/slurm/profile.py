"""A site profile: what to ask Slurm for, and how programs are started there."""

import os
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, field_validator, model_validator

from stdask.errors import InputError
from stdask.input.input_file import read_toml
from stdask.input.tables import Table, validate
from stdask.input.values import NOT_NEGATIVE, Count, Integer, expand_home
from stdask.parallel.ranks import SERVICE_RANKS
from stdask.parallel.resources import Cores
from stdask.slurm.values import Duration, Line, MemorySize, Name, clock, parse_duration

_TASKS_PER_NODE = 4  # few tasks of many threads each, since threads share their halos
_MARGIN = 300  # seconds before the time limit, by default, in which a run saves its state
_LONGEST_MARGIN = 65535  # seconds: the most that `sbatch --signal` takes


def _lines(value: object) -> object:
    """Split a string into its lines that are not blank. A list passes unchanged."""
    if isinstance(value, str):
        return [line for line in value.splitlines() if line.strip()]
    return value


Lines = Annotated[tuple[Line, ...], BeforeValidator(_lines)]


class Profile(Table):
    """The keys of a site profile, which docs/reference/running.md explains."""

    partition: Name | None = None
    account: Name | None = None
    time: Duration = 3600
    nodes: Count = 1
    tasks: Count | None = None
    """The tasks on all nodes together. This takes precedence over `tasks_per_node`."""
    tasks_per_node: Count = _TASKS_PER_NODE
    threads: Count = 1
    memory_per_node: MemorySize | None = None
    directives: Lines = ()
    setup: Lines = ()
    launcher: Line = "mpiexec"
    interface: Name | None = None
    margin: Duration | None = None
    requeues: Annotated[Integer, NOT_NEGATIVE] = 10

    @property
    def task_count(self) -> int:
        return self.tasks or self.nodes * self.tasks_per_node

    @property
    def tasks_on_fullest_node(self) -> int:
        return -(-self.task_count // self.nodes)

    @property
    def uses_mpi(self) -> bool:
        return self.task_count > 1

    @property
    def workers(self) -> int:
        return self.task_count - SERVICE_RANKS if self.uses_mpi else 1

    @property
    def cores(self) -> Cores:
        """The workers' cores, with their share of the nodes' memory if that is known."""
        of_node = self.memory_per_node
        memory = of_node and of_node // self.tasks_on_fullest_node * self.workers
        return Cores(self.workers * self.threads, self.threads, memory, self.uses_mpi, self.nodes)

    @property
    def warning_seconds(self) -> int:
        """How long before its limit a job is told to save its state."""
        return self.margin or min(_MARGIN, max(self.time, 60) // 4)

    @field_validator("directives")
    @classmethod
    def _are_options(cls, directives: tuple[str, ...]) -> tuple[str, ...]:
        for directive in directives:
            if not directive.startswith("-"):
                raise InputError(f'{directive!r} is not an option such as "--qos=long"')
            try:
                shlex.split(directive, comments=True)
            except ValueError as error:
                raise InputError(f"{directive!r} is not an option: {error}") from None
        return directives

    @field_validator("launcher")
    @classmethod
    def _is_command(cls, launcher: str) -> str:
        try:
            shlex.split(launcher)
        except ValueError as error:
            raise InputError(f"{launcher!r} is not a command: {error}") from None
        return launcher

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        if self.task_count < self.nodes:
            raise InputError(f"{self.nodes} nodes need as many tasks, not {self.task_count}")
        if self.workers < 1:
            raise InputError(
                "2 tasks leave no worker beside Dask's scheduler and the driver; "
                "ask for 3 or more, or for 1 task with several threads"
            )
        if self.margin and self.margin >= min(self.time, _LONGEST_MARGIN):
            raise InputError(
                f"the margin of {clock(self.margin)} must be shorter than the time of "
                f"{clock(self.time)}, and than 18 hours"
            )
        return self


def load_profile(path: Path | None = None, **overrides: object) -> Profile:
    """Read the profile at `path` or $STDASK_PROFILE, and apply the overrides that are not None."""
    name = path or os.environ.get("STDASK_PROFILE")
    source = expand_home(name).absolute() if name else None
    values = {key.lower(): value for key, value in read_toml(source).items()} if source else {}
    given = {key: value for key, value in overrides.items() if value is not None}
    if given.keys() >= {"tasks", "tasks_per_node"}:
        raise InputError("give --tasks or --tasks-per-node, not both")
    if "tasks_per_node" in given:
        values.pop("tasks", None)
    with suppress(InputError):  # the variable is unset, or is no finite time
        values.setdefault("time", clock(parse_duration(os.environ.get("SBATCH_TIMELIMIT"))))
    try:
        return validate(Profile, values | given)
    except InputError as error:
        faults = (_with_origin(fault, given, source) for fault in str(error).splitlines())
        raise InputError("\n".join(faults)) from None


def _with_origin(fault: str, flags: dict[str, object], source: Path | None) -> str:
    key, separator, cause = fault.partition(": ")
    if key in flags:
        return f"--{key.replace('_', '-')}: {cause}"
    return f"{source}: {fault}" if source and separator else fault
