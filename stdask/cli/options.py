"""Arguments and flags that several commands share."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from stdask.errors import InputError, located


def output(description: str) -> Any:
    return typer.Option("--output", "-o", help=description)


InputFile = Annotated[Path, typer.Argument(metavar="INPUT.toml", help="The input file.")]
ResultStore = Annotated[Path, typer.Argument(metavar="RESULT.zarr", help="The result of a run.")]
OutputStore = Annotated[Path | None, output("The result. [default: INPUT.zarr, beside the input]")]
Resume = Annotated[bool, typer.Option("--resume", help="Continue a stopped run, if there is one.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is at the output.")]
Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", min=1, help="Worker processes on this machine."),
]
ThreadCount = Annotated[
    int | None, typer.Option("--threads", metavar="N", min=1, help="Cores of each process.")
]
Memory = Annotated[
    str | None,
    typer.Option(
        "--memory", metavar="SIZE", help="For all workers together, as in 8G. More spills to disk."
    ),
]
VariableName = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="density, potential, spin_density, spin_potential, or an orbital such as homo. "
        "[default: density, or the first orbital]",
    ),
]
Minus = Annotated[
    Path | None, typer.Option(metavar="OTHER.zarr", help="Subtract a result on the same grid.")
]
Frames = Annotated[
    str | None,
    typer.Option(
        metavar="SLICE",
        help="Of the stored steps or frames, counted from 0: as in 7, -1, 500: or ::10.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, in bytes, seconds and a.u.")]

# These flags ask Slurm for resources. Each overrides the same key of the site profile.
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


def memory_in_bytes(text: str | None) -> int | None:
    from stdask.slurm.values import parse_size

    with located("--memory"):
        return None if text is None else parse_size(text)


def beside(store: Path, ending: str) -> Path:
    """A path beside `store`, named after it: al.zarr and "-bands.zarr" give al-bands.zarr."""
    if store.name in ("", ".."):
        store = store.resolve()
    return store.parent / f"{store.stem}{ending}"


def numbers(flag: str, text: str, count: int) -> list[float]:
    try:
        values = [float(word.replace("−", "-")) for word in text.split(",")]
    except ValueError:
        values = []
    if len(values) != count or not all(map(math.isfinite, values)):
        raise InputError(f"{flag}: needs {count} numbers with commas between, not {text!r}")
    return values


def frames(text: str | None) -> slice | None:
    from stdask.input.frames import parsed_slice

    if text is None:
        return None
    if not (chosen := parsed_slice(text)):
        raise InputError(f"--frames: needs a number, or a slice such as 500: or ::10, not {text!r}")
    return chosen


def window(text: str) -> tuple[float, float]:
    low, high = numbers("--window", text, 2)
    if low >= high:
        raise InputError(f"--window: needs the lower end first, as in -2,0, not {text!r}")
    return low, high
