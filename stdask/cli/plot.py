"""`stdask plot`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from stdask.cli import options
from stdask.errors import InputError


class Kind(StrEnum):
    """The pictures that `stdask plot` draws."""

    SLICE = "slice"
    LINE = "line"
    PLANAR = "planar"
    RADIAL = "radial"
    CONVERGENCE = "convergence"
    ITERATIONS = "iterations"


def plot(
    result: options.Result,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="A .png, .pdf or .svg file. [default: RESULT-KIND.png]"
        ),
    ] = None,
    kind: Annotated[
        Kind | None,
        typer.Option(
            case_sensitive=False,
            help="Planar and radial are averages. Convergence is of a relaxation's steps, or else "
            "of the loop's iterations. [default: slice]",
        ),
    ] = None,
    variable: options.Variable = "density",
    minus: options.Minus = None,
    axis: Annotated[
        str | None,
        typer.Option(metavar="x|y|z", help="The cell vector across the planes, or along the line."),
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="X,Y,Z", help="A point of the slice or line, or the radial centre."),
    ] = None,
    to: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Where a line from --at ends.")
    ] = None,
    angstrom: Annotated[
        bool, typer.Option("--angstrom", help="Use angstrom and eV, in --at and --to too.")
    ] = False,
) -> None:
    """Draw a slice, a line cut, an average or the convergence."""
    from stdask.storage.files import new_file
    from stdask.view.pictures import ANGSTROM, ATOMIC, draw_convergence, draw_steps
    from stdask.view.request import Request
    from stdask.view.stored import Stored
    from stdask.view.summary import summarize

    units = ANGSTROM if angstrom else ATOMIC
    label = (kind or variable.lower()) + (f"-minus-{minus.stem}" if minus else "")
    path = output or result.with_name(f"{result.stem}-{label}.png")
    if (extension := path.suffix.lower()) not in (".png", ".pdf", ".svg", ".jpg", ".eps"):
        raise InputError(f"{path}: a picture's name must end in .png, .pdf, .svg, .jpg or .eps")
    facts = summarize(result) if kind in (Kind.CONVERGENCE, Kind.ITERATIONS) else None
    if facts is None:
        figure = Request(kind, axis, at, to, units).draw(Stored.open(result, variable, minus))
    elif kind is Kind.CONVERGENCE and facts.get("step_history"):
        limits = facts.get("settings", {}).get("relax")
        figure = draw_steps(result.name, facts["step_history"], limits, units)
    elif history := facts["history"]:
        figure = draw_convergence(result.name, history, units)
    else:
        raise InputError(f"{result}: the run has not finished an iteration yet")
    with new_file(path) as file:
        figure.savefig(file, format=extension[1:], dpi=130, bbox_inches="tight")
    print(f"Wrote {path}")
