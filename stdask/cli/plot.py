"""`stdask plot`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stdask.cli import options
from stdask.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXTENSIONS = (".png", ".pdf", ".svg", ".jpg", ".eps")
_SPECTRA = ("dos", "bands")
# The pictures of any result that has fields. Each kind of job adds its own.
_OF_FIELDS = ("slice", "line", "planar", "radial", "momentum", *_SPECTRA)


def plot(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT.zarr", help="A result, or its bands, dos or orbitals.")
    ],
    output: Annotated[
        Path | None, options.output("A .png, .pdf or .svg file. [default: RESULT-KIND.png]")
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"For a result with fields: {', '.join(_OF_FIELDS)}; planar and radial are "
            "averages. Convergence is of a relaxation's steps, and iterations of the last loop. "
            "Dynamics adds energy, rdf and msd; an unknown name lists a result's kinds. "
            "[default: a study's own picture, or slice]",
        ),
    ] = None,
    frames: options.Frames = None,
    variable: options.VariableName = None,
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
    window: Annotated[
        str | None,
        typer.Option(metavar="LOW,HIGH", help="For dos and bands: the energies, in eV from mu."),
    ] = None,
    broaden: Annotated[
        float | None,
        typer.Option(metavar="WIDTH", help="For dos and bands: a further Gaussian, in eV."),
    ] = None,
    hartree: Annotated[
        bool, typer.Option("--hartree", help="For dos and bands: use hartree in place of eV.")
    ] = False,
) -> None:
    """Draw a field or an orbital, the momentum density, levels, bands, or a job's course."""
    from stdask.input.values import flag_choice
    from stdask.storage.files import new_file
    from stdask.storage.places import check_outside_stores
    from stdask.storage.result import content_of, open_unchecked
    from stdask.view.interface import view_of
    from stdask.view.pictures import ANGSTROM, ATOMIC

    if (extension := output.suffix.lower() if output else ".png") not in _EXTENSIONS:
        raise InputError(f"{output}: a picture's name must end in .png, .pdf, .svg, .jpg or .eps")
    if output:
        check_outside_stores(output)
    view, units = view_of(result), ANGSTROM if angstrom else ATOMIC
    if kind:
        kind = flag_choice("--kind", kind, tuple(dict.fromkeys((*view.pictures, *_OF_FIELDS))))
    label = kind or ""
    if not any((kind, variable, minus, axis, at, to)):
        kind = view.usual_picture
    if not kind and (content := content_of(open_unchecked(result).attrs)) in _SPECTRA:
        kind = content
    if kind and kind in view.pictures:
        _refuse(kind, variable=variable, minus=minus, axis=axis, at=at, to=to)
        _refuse(kind, window=window, broaden=broaden)
        figure = view.figure(kind, units, options.frames(frames))
    elif kind and kind in _SPECTRA:
        _refuse(kind, variable=variable, minus=minus, axis=axis, at=at, to=to, frames=frames)
        figure = _spectrum(result, kind, window, broaden, hartree)
    else:
        _refuse(kind or "slice", window=window, broaden=broaden, frames=frames)
        if kind == "momentum":
            from stdask.view.momentum import draw_momentum

            _refuse(kind, variable=variable, minus=minus, at=at, to=to)
            figure = draw_momentum(result, axis, units)
        else:
            from stdask.view.request import PlotRequest
            from stdask.view.stored import StoredField

            stored = StoredField.open(result, variable, minus)
            figure = PlotRequest(kind, axis, at, to, units).draw(stored)
            if stored.level:
                label = f"{stored.name}-{label}".strip("-")
            label = label or (variable or stored.name).lower()
    label += f"-minus-{minus.stem}" if minus else ""
    path = output or options.beside(result, f"-{label}.png" if label else ".png")
    with new_file(path) as file:
        figure.savefig(file, format=extension[1:], dpi=130, bbox_inches="tight")
    print(f"Wrote {path}")


def _refuse(kind: str, **flags: object) -> None:
    for name, value in flags.items():
        if value is not None:
            raise InputError(f"--{name} has no meaning for --kind {kind}")


def _spectrum(
    path: Path, kind: str, window: str | None, width: float | None, in_hartree: bool
) -> "Figure":
    from stdask.storage.result import content_of, open_any, require_fields
    from stdask.view.spectra import draw_bands, draw_dos, stored_spectrum

    store, ends = open_any(path), options.window(window) if window else None
    if content_of(store.attrs) == "result":
        require_fields(store, str(path))
    if kind == "bands" and "distance" not in store:
        raise InputError(f"{path}: holds no band structure; `stdask bands` makes one from a result")
    spectrum = stored_spectrum(path, store, in_hartree, partial(print, flush=True))
    spectrum = spectrum.smoothed() if width is None else spectrum.broadened(width)
    return draw_dos(spectrum, ends) if kind == "dos" else draw_bands(store, spectrum, ends)
