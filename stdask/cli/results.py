"""The commands that compute from a result: `stdask check`, `bands`, `dos` and `orbitals`."""

import json
import shlex
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stdask.analysis.level_names import LevelName
from stdask.cli import options
from stdask.cli.team import Team, with_team
from stdask.cli.terminal import PassProgress, print_rows
from stdask.errors import InputError
from stdask.input.values import flag_choice
from stdask.words import counted

if TYPE_CHECKING:
    from stdask.job.fixed_potential import FixedPotential
    from stdask.job.stored import StoredResult
    from stdask.storage.result import Contents

    Work = Callable[[FixedPotential], Contents]

_UNCHANGED = "The result is unchanged."
_SPINS = ("up", "down")
# How far above μ --window may end, in units of `LevelWindow.reach` (5 eV among atoms). Higher
# levels would take long, and mean little.
_HIGHEST_WINDOW = 4


@with_team
def check(
    result: options.ResultStore,
    fragments: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="How many to sample. [default: 3 or 6]")
    ] = None,
    as_json: options.AsJson = False,
    *,
    team: Team,
) -> None:
    """Say how far a result is from Kohn-Sham in plane waves, by solving a few fragments."""
    with team.on_demand(_UNCHANGED) as executor:
        from stdask.cli.rows import estimate_rows
        from stdask.error_bar.estimate import estimate as estimate_error
        from stdask.job.stored import StoredResult

        stored = StoredResult.of(result)
        with PassProgress("solving fragments", quiet=as_json) as progress:
            estimate = estimate_error(stored, fragments, executor(), progress.advance)
    if as_json:
        print(json.dumps(asdict(estimate), indent=2))
    else:
        print_rows(estimate_rows(stored, estimate))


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
    with team.on_demand(_UNCHANGED) as executor:
        from stdask.analysis.bands import band_structure
        from stdask.analysis.source import as_bands, with_levels
        from stdask.cli.level_rows import gap_rows
        from stdask.job.fixed_potential import FixedPotential, require_whole
        from stdask.setup.band_path import ZonePath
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
    with team.on_demand(_UNCHANGED) as executor:
        from stdask.analysis.dos import mean_dos
        from stdask.analysis.source import as_dos, with_levels
        from stdask.storage.derived import check_place, publish

        stored, target = with_levels(result), output or options.beside(result, "-dos.zarr")
        dimension = stored.setup.grid.dimension
        counts = options.numbers("--kpoints", kpoints, dimension) if kpoints else []
        if not all(count >= 1 and count.is_integer() for count in counts):
            raise InputError(f"--kpoints: needs whole numbers of at least 1, not {kpoints!r}")
        methods = stored.setup.level_method.for_dos(tuple(map(int, counts)) or None)
        check_place(target, "dos", overwrite)
        print_rows([("passes", f"{len(methods)}, in the stored potential")])
        with PassProgress("solving") as progress:
            refined = mean_dos(stored, methods, executor(), progress.advance)
        publish(target, as_dos(refined, stored), overwrite, executor())
    print_rows([("dos", str(target))])
    print(f"To draw it: stdask plot {shlex.quote(str(target))}")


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
    with team.on_demand(_UNCHANGED) as executor:
        if window and (levels or kpoint or spin):
            raise InputError(
                "--window takes all levels within it; leave out names, --kpoint and --spin"
            )
        names = list(dict.fromkeys(map(LevelName.of, levels or ("homo", "lumo"))))

        from stdask.analysis.source import as_orbitals, with_levels
        from stdask.cli.level_rows import field_rows
        from stdask.job.fixed_potential import FixedPotential
        from stdask.storage.derived import check_place, publish

        stored, target = with_levels(result), output or options.beside(result, "-orbitals.zarr")
        if window:
            work = _in_window(stored, window)
        elif stored.setup.level_method.is_cut:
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
