"""The flags that ask Slurm for resources. Each overrides the same key of the site profile."""

from pathlib import Path
from typing import Annotated

import typer

ProfileFile = Annotated[
    Path | None,
    typer.Option("--profile", metavar="FILE", help="The site profile. [default: $STDASK_PROFILE]"),
]
Nodes = Annotated[int | None, typer.Option("--nodes", metavar="N", help="Nodes of the job.")]
Tasks = Annotated[
    int | None,
    typer.Option("--tasks", metavar="N", help="Tasks on all nodes together. One needs no MPI."),
]
TasksPerNode = Annotated[
    int | None, typer.Option("--tasks-per-node", metavar="N", help="Tasks on each node.")
]
MemoryPerNode = Annotated[
    str | None, typer.Option("--memory-per-node", metavar="SIZE", help="Such as 240G.")
]
Time = Annotated[
    str | None,
    typer.Option("--time", metavar="TIME", help="The limit: minutes, HH:MM:SS or DAYS-HH:MM:SS."),
]
Partition = Annotated[
    str | None, typer.Option("--partition", metavar="NAME", help="The queue to wait in.")
]
Account = Annotated[
    str | None, typer.Option("--account", metavar="NAME", help="The allocation to charge.")
]
