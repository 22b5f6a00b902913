"""`stdask check`."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from stdask.cli import options
from stdask.cli.team import Team, with_team
from stdask.cli.terminal import PassProgress, Rows, print_rows

if TYPE_CHECKING:
    from stdask.error_bar.estimate import Estimate
    from stdask.job.stored import StoredResult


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
    with team.on_demand("The result is unchanged.") as executor:
        from stdask.error_bar.estimate import estimate as estimate_error
        from stdask.job.stored import StoredResult

        stored = StoredResult.of(result)
        with PassProgress("solving fragments", quiet=as_json) as progress:
            estimate = estimate_error(stored, fragments, executor(), progress.advance)
    if as_json:
        print(json.dumps(asdict(estimate), indent=2))
    else:
        print_rows(_rows(stored, estimate))


def _rows(stored: "StoredResult", estimate: "Estimate") -> Rows:
    from ase.units import Bohr, Hartree

    energy, ions = stored.facts["energy"], stored.fermions.ions
    rows = [("result", f"{energy:.6f} Ha, by {stored.method_settings.name}")]
    if not estimate.fragments:
        return [*rows, ("error", "none but that of the cutoff and the k-points: the cell is whole")]
    excess, error, unit = energy - estimate.energy, estimate.energy_error, "Ha"
    if ions:
        excess, error = (1e3 * Hartree * value / len(ions) for value in (excess, error))
        unit = "meV/atom"
    digits, better = 1 if ions else 6, "a wider halo" if stored.has_orbitals else "Kohn-Sham"
    label = "Kohn-Sham"
    if stored.has_atomic_orbitals:
        label = better = "plane waves"
    rows += [
        (label, f"{estimate.energy:.6f} +- {estimate.energy_error:.6f} Ha"),
        ("energy error", f"{excess:+.{digits}f} +- {error:.{digits}f} {unit}"),
        ("distance", f"{estimate.distance:.2%} from the density of {better}"),
    ]
    if estimate.force_error is not None:
        force_error = estimate.force_error * Hartree / Bohr
        rows += [("force error", f"{force_error:.3f} eV/angstrom, root mean square")]
    return [*rows, ("fragments", f"{estimate.fragments} solved")]
