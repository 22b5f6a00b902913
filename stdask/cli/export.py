"""`stdask export`."""

import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from stdask.cli import options
from stdask.errors import InputError, StdaskWarning


class Format(StrEnum):
    """The file formats of `stdask export`."""

    CUBE = "cube"
    XSF = "xsf"
    CHGCAR = "chgcar"


_CLUES = {"cub": Format.CUBE, "vasp": Format.CHGCAR, "locpot": Format.CHGCAR} | {
    kind.value: kind for kind in Format
}


def export(
    result: options.Result,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="[default: RESULT.cube]")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The same as FILE.")] = None,
    kind: Annotated[
        Format | None,
        typer.Option("--format", case_sensitive=False, help="[default: from the file's name]"),
    ] = None,
    variable: options.Variable = "density",
    minus: options.Minus = None,
    stride: Annotated[int, typer.Option(min=1, metavar="N", help="Take every Nth point.")] = 1,
    region: Annotated[
        str | None, typer.Option(metavar="RANGES", help="Ranges of points, as in 0:40,:,10:30.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a cube, XSF or CHGCAR file, for VESTA or a Bader analysis."""
    if file and output:
        raise InputError("give FILE or --output, not both")
    path = file or output or result.with_suffix(f".{kind or Format.CUBE}")
    kind = kind or _CLUES.get(path.suffix[1:].lower()) or _CLUES.get(path.name[:6].lower())
    if kind is None:
        raise InputError(f"{path}: its name gives no format; add --format cube, xsf or chgcar")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or use --overwrite")

    from stdask.view.export import export as write
    from stdask.view.stored import Stored
    from stdask.view.window import Window

    stored = Stored.open(result, variable, minus)
    if stored.grid.dimension != 3:
        raise InputError(f"{result}: is {stored.grid.dimension}D, and these formats are for 3D")
    if not stored.store.attrs["converged"]:
        warnings.warn(f"{result} is not converged", StdaskWarning, stacklevel=1)
    write(stored, Window.of(stored.grid, region, stride), kind, path)
    print(f"Wrote {path}")
