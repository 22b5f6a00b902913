"""`stdask check`."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from stdask.cli import options
from stdask.cli.rows import Rows, print_rows
from stdask.cli.status import exiting_on_signals
from stdask.cli.team import Team, with_team

if TYPE_CHECKING:
    from stdask.error_bar.estimate import Estimate
    from stdask.job.stored import StoredResult


@with_team
def check(
    result: options.Result,
    fragments: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="How many to sample. [default: 3 or 6]")
    ] = None,
    as_json: options.AsJson = False,
    *,
    team: Team,
) -> None:
    """Say how far a result is from Kohn-Sham in plane waves, by solving a few fragments."""
    with exiting_on_signals("The result is unchanged."), team.on_demand() as executor:
        from stdask.cli.progress import PassProgress
        from stdask.error_bar.estimate import estimate
        from stdask.job.stored import StoredResult

        subject = StoredResult.of(result)
        with PassProgress(quiet=as_json) as progress:
            progress.begin("solving fragments")
            found = estimate(subject, fragments, executor(), progress.advance)
    if as_json:
        print(json.dumps(asdict(found), indent=2))
    else:
        print_rows(_rows(subject, found))


def _rows(subject: "StoredResult", found: "Estimate") -> Rows:
    from ase.units import Bohr, Hartree

    energy, ions = subject.facts["energy"], subject.fermions.ions
    rows = [("result", f"{energy:.6f} Ha, by {subject.method_settings.name}")]
    if not found.fragments:
        return [*rows, ("error", "none but that of the cutoff and the k-points: the cell is whole")]
    excess, error, unit = energy - found.energy, found.energy_error, "Ha"
    if ions:
        excess, error, unit = (
            1e3 * Hartree * excess / len(ions),
            1e3 * Hartree * error / len(ions),
            "meV/atom",
        )
    digits, better = 1 if ions else 6, "a wider halo" if subject.has_orbitals else "Kohn-Sham"
    label = "Kohn-Sham"
    if subject.has_atomic_orbitals:
        label = better = "plane waves"
    rows += [
        (label, f"{found.energy:.6f} +- {found.energy_error:.6f} Ha"),
        ("energy error", f"{excess:+.{digits}f} +- {error:.{digits}f} {unit}"),
        ("distance", f"{found.distance:.2%} from the density of {better}"),
    ]
    if found.force_error is not None:
        rows += [
            (
                "force error",
                f"{found.force_error * Hartree / Bohr:.3f} eV/angstrom, root mean square",
            )
        ]
    return [*rows, ("fragments", f"{found.fragments} solved")]
