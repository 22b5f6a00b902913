"""`stdask export`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stdask.cli import options
from stdask.errors import InputError, StdaskWarning
from stdask.storage.places import check_outside_stores
from stdask.words import counted

if TYPE_CHECKING:
    from stdask.view.interface import View

_FIELD_FORMATS = ("cube", "xsf", "chgcar")
# A field's format, by a file's extension or by the first six letters of its name.
_CLUES = {"cub": "cube", "vasp": "chgcar", "locpot": "chgcar"}
_CLUES |= {kind: kind for kind in _FIELD_FORMATS}


def export(
    result: options.ResultStore,
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="[default: RESULT.cube, or a study's .extxyz]"),
    ] = None,
    output: Annotated[Path | None, options.output("The same as FILE.")] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="NAME",
            help="For a field, cube, xsf or chgcar; for atoms, a format of ASE such as extxyz, "
            "vasp or cif. [default: from the file's name]",
        ),
    ] = None,
    every_step: Annotated[
        bool | None,
        typer.Option(
            "--trajectory/--final",
            help="Every step or frame, or the last. "
            "[default: every step for extxyz, xyz, traj and XDATCAR]",
            show_default=False,
        ),
    ] = None,
    frames: options.Frames = None,
    mode: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, help="For phonons: a period of the Nth mode at Gamma, from 0."
        ),
    ] = None,
    variable: options.VariableName = None,
    minus: options.Minus = None,
    stride: Annotated[int, typer.Option(min=1, metavar="N", help="Take every Nth point.")] = 1,
    region: Annotated[
        str | None, typer.Option(metavar="RANGES", help="Ranges of points, as in 0:40,:,10:30.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a field as cube, XSF or CHGCAR, or the atoms and their trajectory."""
    from stdask.view.interface import view_of

    if file and output:
        raise InputError("give FILE or --output, not both")
    if (chosen := options.frames(frames)) and every_step is False:
        raise InputError("give --frames or --final, not both")
    view = view_of(result) if mode is None else view_of(result).animation(mode)
    kind, wants_atoms = kind and kind.lower(), (every_step, chosen, mode) != (None, None, None)
    wants_field = bool(minus or region or stride > 1 or variable)
    extension = kind or ("extxyz" if wants_atoms else "cube" if wants_field else None)
    path = file or output or options.beside(result, f".{extension or view.usual_extension}")
    if not (kind or wants_atoms):
        kind = _CLUES.get(path.suffix[1:].lower()) or _CLUES.get(path.name[:6].lower())
    check_outside_stores(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or use --overwrite")

    if kind in _FIELD_FORMATS and not wants_atoms:
        from stdask.view.export import GridWindow, export_field
        from stdask.view.stored import StoredField

        stored = StoredField.open(result, variable, minus)
        if stored.grid.dimension != 3:
            raise InputError(f"{result}: is {stored.grid.dimension}D, and these formats are for 3D")
        _warn_of_doubt(view)
        export_field(stored, GridWindow.of(stored.grid, region, stride), kind, path)
        print(f"Wrote {path}")
    elif minus or region or stride > 1 or variable not in (None, "density"):
        raise InputError(
            f"{path}: --variable, --minus, --stride and --region are for a field; "
            "add --format cube, xsf or chgcar"
        )
    elif view.export_own_format(path, kind):
        print(f"Wrote {path}")
    else:
        _export_atoms(view, path, kind, every_step, chosen)


def _export_atoms(
    view: "View", path: Path, kind: str | None, every_step: bool | None, chosen: slice | None
) -> None:
    from stdask.view.atom_files import export_atoms, structure_format
    from stdask.view.interface import ExportFile

    if not (known := structure_format(path, kind)):
        cause = f"--format: {kind} is unknown" if kind else f"{path}: its name gives no format"
        raise InputError(
            f"{cause}; add --format cube, xsf or chgcar, or for the atoms extxyz, vasp or cif"
        )
    _warn_of_doubt(view)
    count = export_atoms(view, ExportFile(path, known), every_step, chosen)
    print(f"Wrote {path}, with {counted(count, 'frame')}")


def _warn_of_doubt(view: "View") -> None:
    if doubt := view.doubt():
        warnings.warn(f"{view.path} {doubt}", StdaskWarning, stacklevel=1)
