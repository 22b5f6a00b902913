"""`stdask bands`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from stdask.cli import options
from stdask.cli.level_rows import gap_rows
from stdask.cli.rows import print_rows
from stdask.cli.status import exiting_on_signals
from stdask.cli.team import Team, with_team
from stdask.words import counted


@with_team
def bands(
    result: options.ResultStore,
    path: Annotated[
        str | None,
        typer.Option(
            metavar="POINTS",
            help="Special points such as GXWL, with a comma for a jump. "
            "[default: ASE's standard path]",
        ),
    ] = None,
    output: Annotated[Path | None, options.output("[default: RESULT-bands.zarr]")] = None,
    points: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=2, max=100_000, help="About so many k-points. [default: 12 a segment]"
        ),
    ] = None,
    count: Annotated[
        int | None,
        typer.Option(
            "--bands", metavar="N", min=1, help="Bands to find. [default: up to 5 eV above mu]"
        ),
    ] = None,
    *,
    team: Team,
    overwrite: options.Overwrite = False,
) -> None:
    """Solve for the band structure of a whole cell, in its stored potential."""
    with exiting_on_signals("The result is unchanged."), team.on_demand() as executor:
        from stdask.analysis.band_path import ZonePath
        from stdask.analysis.bands import band_structure
        from stdask.analysis.source import as_bands, with_levels
        from stdask.cli.progress import PassProgress
        from stdask.job.fixed_potential import FixedPotential, require_whole
        from stdask.storage.derived import check_place, publish

        stored = with_levels(result)
        require_whole(stored.setup)
        along = ZonePath.of(stored.setup, path, points)
        target = output or options.beside(result, "-bands.zarr")
        check_place(target, "bands", overwrite)
        route = f"{along.name}, with {counted(len(along.kpoints), 'k-point')}"
        print_rows([("lattice", along.lattice), ("path", route)])
        with PassProgress("solving") as progress:
            fixed = FixedPotential.of_result(stored, executor(), progress.advance)
            contents = as_bands(band_structure(fixed, along, count), stored)
        publish(target, contents, overwrite, executor())
    rows = gap_rows(contents.attributes, "over the path and the zone", bool(stored.setup.ions))
    if (symmetry := fixed.setup.fermions.symmetry) and (cells := len(symmetry.centring.images)) > 1:
        rows += [("note", f"the cell holds {cells} primitive ones, so its bands are folded")]
    print_rows([*rows, ("bands", str(target))])
    print(f"To draw them: stdask plot {shlex.quote(str(target))}")
