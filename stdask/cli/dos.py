"""`stdask dos`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from stdask.cli import options
from stdask.cli.rows import print_rows
from stdask.cli.status import exiting_on_signals
from stdask.cli.team import Team, with_team
from stdask.errors import InputError


@with_team
def dos(
    result: options.ResultStore,
    output: Annotated[Path | None, options.output("[default: RESULT-dos.zarr]")] = None,
    kpoints: Annotated[
        str | None, typer.Option(metavar="N1,N2,N3", help="A denser mesh. [default: the result's]")
    ] = None,
    *,
    team: Team,
    overwrite: options.Overwrite = False,
) -> None:
    """Refine the density of states: to 5 eV above mu, on a denser mesh, without boxes' ripples."""
    with exiting_on_signals("The result is unchanged."), team.on_demand() as executor:
        from stdask.analysis.dos import mean_dos
        from stdask.analysis.source import as_dos, with_levels
        from stdask.cli.progress import PassProgress
        from stdask.storage.derived import check_place, publish

        stored, target = with_levels(result), output or options.beside(result, "-dos.zarr")
        dimension = stored.setup.grid.dimension
        counts = options.numbers("--kpoints", kpoints, dimension) if kpoints else []
        if not all(count >= 1 and count.is_integer() for count in counts):
            raise InputError(f"--kpoints: needs whole numbers of at least 1, not {kpoints!r}")
        methods = stored.setup.method.for_dos(tuple(map(int, counts)) or None)
        check_place(target, "dos", overwrite)
        print_rows([("passes", f"{len(methods)}, in the stored potential")])
        with PassProgress("solving") as progress:
            refined = mean_dos(stored, methods, executor(), progress.advance)
        publish(target, as_dos(refined, stored), overwrite, executor())
    print_rows([("dos", str(target))])
    print(f"To draw it: stdask plot {shlex.quote(str(target))}")
