"""`stdask orbitals`."""

import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stdask.analysis.level_names import LevelName
from stdask.cli import options
from stdask.cli.level_rows import field_rows
from stdask.cli.rows import print_rows
from stdask.cli.status import exiting_on_signals
from stdask.cli.team import Team, with_team
from stdask.errors import InputError
from stdask.input.flags import flag_choice

if TYPE_CHECKING:
    from stdask.job.fixed_potential import FixedPotential
    from stdask.job.stored import StoredResult
    from stdask.storage.result import Contents

    Work = Callable[[FixedPotential], Contents]

_SPINS = ("up", "down")
# How far above μ --window may end, in units of `LevelWindow.reach` (5 eV among atoms). Higher
# levels would take long, and mean little.
_HIGHEST_WINDOW = 4


@with_team
def orbitals(
    result: options.ResultStore,
    levels: Annotated[
        list[str] | None,
        typer.Argument(metavar="[LEVEL]...", help="Such as homo-1 or lumo+2. [default: homo lumo]"),
    ] = None,
    output: Annotated[Path | None, options.output("[default: RESULT-orbitals.zarr]")] = None,
    window: Annotated[
        str | None,
        typer.Option(
            metavar="LOW,HIGH", help="In eV from mu: the density of all levels between, instead."
        ),
    ] = None,
    kpoint: Annotated[
        str | None, typer.Option(metavar="K1,K2,K3", help="In reciprocal vectors. [default: 0,0,0]")
    ] = None,
    spin: Annotated[
        str | None, typer.Option(metavar="up|down", help="Count only the levels of this spin.")
    ] = None,
    *,
    team: Team,
    overwrite: options.Overwrite = False,
) -> None:
    """Store orbitals, or the density of a window of levels, for plot and export."""
    with exiting_on_signals("The result is unchanged."), team.on_demand() as executor:
        if window and (levels or kpoint or spin):
            raise InputError(
                "--window takes all levels within it; leave out names, --kpoint and --spin"
            )
        names = list(dict.fromkeys(map(LevelName.of, levels or ("homo", "lumo"))))

        from stdask.analysis.source import as_orbitals, with_levels
        from stdask.cli.progress import PassProgress
        from stdask.job.fixed_potential import FixedPotential
        from stdask.storage.derived import check_place, publish

        stored, target = with_levels(result), output or options.beside(result, "-orbitals.zarr")
        if window:
            work = _in_window(stored, window)
        elif stored.setup.method.is_cut:
            work = _at_edges(names, bool(kpoint or spin))
        else:
            work = _single(stored, names, kpoint, spin)
        check_place(target, "orbitals", overwrite)
        with PassProgress("solving") as progress:
            fixed = FixedPotential.of_result(stored, executor(), progress.advance)
            contents = as_orbitals(work(fixed), stored)
        publish(target, contents, overwrite, executor())
    print_rows([*field_rows(contents.attributes, stored.fermions.spin), ("orbitals", str(target))])
    first = next(iter(contents.variables))
    print(f"To draw one: stdask plot {shlex.quote(str(target))} --variable {first}")


def _single(
    stored: "StoredResult", names: Sequence[LevelName], kpoint: str | None, spin: str | None
) -> "Work":
    from stdask.analysis.kpoints import checked_kpoints
    from stdask.analysis.orbitals import orbitals as solved

    grid, spins = stored.setup.grid, list(range(stored.potential.spins))
    given = options.numbers("--kpoint", kpoint, grid.dimension) if kpoint else [0] * grid.dimension
    [point] = checked_kpoints(given, grid).tolist()
    if spin and not stored.fermions.spin:
        raise InputError("--spin: the result was computed without spin = true")
    spins = [_SPINS.index(flag_choice("--spin", spin, _SPINS))] if spin else spins
    return lambda fixed: solved(fixed, names, tuple(point), spins)


def _at_edges(names: Sequence[LevelName], has_kpoint_or_spin: bool) -> "Work":
    from stdask.analysis.local_states import edge_windows, local_states

    if has_kpoint_or_spin or any(name.offset for name in names):
        raise InputError(
            "the cell was cut into fragments, which have no single levels, k-points or spins to "
            "choose; ask for homo, lumo or a --window, or run with method.fragment = inf"
        )
    print("The cell was cut into fragments, so these are densities of the levels near each edge.")
    return lambda fixed: local_states(fixed, edge_windows(fixed, names))


def _in_window(stored: "StoredResult", text: str) -> "Work":
    from ase.units import Hartree

    from stdask.analysis.local_states import local_states

    unit, mu = 1 / Hartree if stored.setup.ions else 1.0, stored.facts["mu"]
    low, high = (unit * end for end in options.window(text))

    def work(fixed: "FixedPotential") -> "Contents":
        if high > (most := _HIGHEST_WINDOW * fixed.window.reach):
            raise InputError(f"--window: must end within {most / unit:.3g} of mu")
        return local_states(fixed, {"ldos": (mu + low, mu + high)})

    return work
