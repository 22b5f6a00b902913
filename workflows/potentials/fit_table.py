"""Fit the local potentials that stdask ships, and write their errors into the manual.

    python fit_table.py FOLDER [ELEMENT ...]

FOLDER keeps each element's Kohn–Sham crystals, which take most of the time. An element that is in
the table already is only tested: a released potential must not change, since results rely on it.
"""

import argparse
import json
import pickle
import sys
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from stdask.local_fit.fit import METHODS, Fit
from stdask.local_fit.potential import Order
from stdask.local_fit.trial import Trial
from stdask.parallel.executor import Threads
from stdask.pseudopotentials.builtin import builtin_species
from stdask.pseudopotentials.soft_ion import SHIPPED, shipped_ions
from stdask.storage.files import replace_text

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "validation"))
from tables import signed, write_row

# Na and Al have published potentials, which are tested alike.
TABLE = "Li Be Na Mg Al Si P K Ca Ga Ge As Rb Sr In Sn Sb Cs Tl Pb Bi"
LATTICES = ("fcc", "sc", "diamond", "bcc", "hcp")


def reference_of(symbol, folder):
    if not (path := folder / f"{symbol}.pickle").exists():
        path.write_bytes(pickle.dumps(Order.checked(symbol).solved(Threads(), lambda _: None)))
    return pickle.loads(path.read_bytes())


def ship(new):
    ions = sorted([*shipped_ions().values(), new], key=lambda ion: atomic_numbers[ion.symbol])
    rows = (
        f'  "{ion.symbol}": {json.dumps([ion.valence, ion.width, *ion.coefficients])}'
        for ion in ions
    )
    replace_text(SHIPPED, "{\n" + ",\n".join(rows) + "\n}\n")
    shipped_ions.cache_clear()


def cell(error):
    if np.isnan(error.lattice_constant):
        return "not bound"
    return f"{signed(100 * error.lattice_constant)} ({signed(100 * error.bulk_modulus, 0)})"


def test(reference):
    """Write an element's rows, and return its errors by method and lattice."""
    species = builtin_species(reference.species.symbol)
    trial = Trial("builtin", "lda", Threads())
    errors = {method: trial.errors(reference, method) for method in METHODS}
    for method, found in errors.items():
        row = [cell(found[lattice]) if lattice in found else "" for lattice in LATTICES]
        write_row(f"local-{method}", ["", *LATTICES], [species.symbol, *row])
    return errors


def write_medians(errors):
    for method in METHODS:
        row = ["**Median size**"]
        for lattice in LATTICES:
            found = np.abs([each[method][lattice] for each in errors if lattice in each[method]])
            edge, modulus = 100 * np.median(np.nan_to_num(found, nan=np.inf), axis=0)
            row.append(f"{edge:.1f} ({modulus:.0f})" if np.isfinite(edge) else "not bound")
        write_row(f"local-{method}", ["", *LATTICES], row)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("elements", nargs="*")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    tested = []
    for element in arguments.elements or TABLE.split():
        crystals = reference_of(element, arguments.folder)
        if not builtin_species(element):
            ship(Fit(crystals, "lda", Threads()).solve(print))
        tested.append(test(crystals))
    if not arguments.elements:
        write_medians(tested)
