"""`stdask basis`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stdask.cli import options
from stdask.cli.team import Team, with_team
from stdask.cli.terminal import PassProgress, Rows, print_rows
from stdask.errors import InputError
from stdask.storage.places import check_inputs_survive, check_outside_stores

if TYPE_CHECKING:
    from stdask.bases.basis import Basis
    from stdask.pseudopotentials.species import Species


@with_team
def basis(
    pseudopotential: Annotated[
        Path, typer.Argument(metavar="PSEUDOPOTENTIAL", help="The file to read.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="A copy for method.basis.")
    ] = None,
    size: Annotated[str, typer.Option(metavar="NAME", help="dzp, tzdp or tzdpf.")] = "dzp",
    element: Annotated[
        str | None,
        typer.Option(metavar="SYMBOL", help="The element, if the file does not name it."),
    ] = None,
    *,
    team: Team,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit atomic orbitals to a pseudopotential, keep them for later runs, and give their errors."""
    with team.on_demand("No basis was written.") as executor:
        from stdask.input.basis import SIZES
        from stdask.input.values import flag_choice

        size = flag_choice("--size", size, SIZES)
        if output:
            check_outside_stores(output)
            check_inputs_survive(output, [pseudopotential])
            if output.is_dir() or (output.exists() and not overwrite):
                raise InputError(f"{output} exists; choose another name, or use --overwrite")

        from stdask.api.basis import basis_for
        from stdask.bases.files import as_text
        from stdask.pseudopotentials.formats import element_of, read_pseudopotential
        from stdask.storage.files import new_file

        symbol = element.capitalize() if element else element_of(pseudopotential)
        species = read_pseudopotential(pseudopotential, symbol)
        with PassProgress() as progress:
            fitted = basis_for(species, size, executor(), progress.begin, progress.advance)
        if output:
            with new_file(output) as file:
                file.write(as_text([fitted]).encode())
    print_rows([*_rows(species, fitted), *([("file", str(output))] if output else [])])


def _rows(species: "Species", basis: "Basis") -> Rows:
    from ase.units import Hartree

    from stdask.bases.library import place_of

    in_mev = 1e3 * Hartree
    errors = [f"{in_mev * error:.1f} meV/atom in {name}" for name, error in basis.errors.items()]
    size = f"{len(basis)} functions within {basis.radius:g} bohr"
    return [
        (species.symbol, species.source),
        ("basis", f"{basis.name}: {basis.formula}, {size}"),
        *(("" if index else "error", text) for index, text in enumerate(errors)),
        ("", "above plane waves, in systems that it was not fitted to"),
        ("kept", place_of(basis)),
    ]
