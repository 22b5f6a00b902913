"""`stdask potential`."""

import functools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stdask.cli import options
from stdask.cli.team import Team
from stdask.cli.terminal import Rows, as_lines, print_rows
from stdask.errors import InputError
from stdask.storage.places import check_inputs_survive

if TYPE_CHECKING:
    from stdask.local_fit.potential import FittedPotential
    from stdask.local_fit.trial import LatticeError


def potential(
    element: Annotated[str, typer.Argument(metavar="ELEMENT", help="A symbol, such as Ga.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default ELEMENT.local.upf."),
    ] = None,
    xc: Annotated[
        str, typer.Option(metavar="NAME", help="The functional that it will be used with.")
    ] = "lda",
    reference: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The pseudopotential to imitate, in place of SPMS."),
    ] = None,
    threads: options.ThreadCount = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a local potential for the methods without orbitals, and give its errors."""
    with Team(threads=threads).on_demand("No potential was written.") as executor:
        from stdask.local_fit.potential import FittedPotential, Order
        from stdask.pseudopotentials.formats.upf_writer import local_upf
        from stdask.storage.files import new_file

        order = Order.checked(element, xc, reference)
        output = output or Path(f"{order.species.symbol}.local.upf")
        check_inputs_survive(output, [reference] if reference else [])
        if output.exists() and not overwrite:
            raise InputError(f"{output} exists; choose another name, or use --overwrite")
        begin = functools.cache(_announce)  # Each stage is named once, however many runs it has.
        with new_file(output) as file:
            solved = order.solved(executor(), begin)
            fitted = FittedPotential.of(solved, order.xc, executor(), begin)
            rows = _rows(fitted)
            file.write(local_upf(fitted.species, as_lines(rows)).encode())
    print_rows([*rows, ("file", f"{output}, in the format UPF")])


def _announce(stage: str) -> None:
    print(f"  ({stage})", flush=True)


def _rows(fitted: "FittedPotential") -> Rows:
    from ase.units import Bohr, Hartree

    from stdask.cli.relax_rows import in_gpa
    from stdask.local_fit.crystals import LATTICES, Crystal
    from stdask.pseudopotentials.frozen_core import frozen_core
    from stdask.words import counted

    ion, reference, core = fitted.ion, fitted.reference, frozen_core(fitted.species)
    assert core
    electrons = counted(round(ion.valence), "electron")
    rows = [
        (ion.symbol, f'local, with {electrons}, for xc = "{fitted.xc}"'),
        ("imitates", Path(reference.species.source).name),
        ("core", f"{core.shell} stays frozen up to {core.highest_temperature * Hartree:.3g} eV"),
        ("errors", "of the lattice constant and the bulk modulus, against Kohn-Sham"),
        ("", "".join(f"{name:>18}" for name in ("kohn-sham", *fitted.errors))),
    ]
    for lattice, exact in reference.equilibria.items():
        edge = Crystal(ion.symbol, lattice, exact.volume).lattice_constant * Bohr
        texts = [f"{edge:.3f} A {in_gpa(exact.bulk_modulus):5.1f} GPa"]
        texts += [_percentages(errors[lattice]) for errors in fitted.errors.values()]
        note = "" if LATTICES[lattice].is_fitted else "   not fitted"
        rows += [(f"  {lattice}", "".join(f"{text:>18}" for text in texts) + note)]
    return rows


def _percentages(error: "LatticeError") -> str:
    if math.isnan(error.lattice_constant):
        return "not bound"
    return f"{error.lattice_constant:+z.1%} {error.bulk_modulus:+z5.0%}"
