"""Fit the bases that stdask ships for the SPMS table, and write their errors into the manual.

    python fit_table.py [--again] [ELEMENT ...]

Without --again it fits only the bases that are missing, or whose shells are not those of today's
outline. Each element is saved as it is done, so a second call goes on with the rest. The table
takes about an hour and a half on one core, and the elements are shared among all cores.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from ase.data import atomic_numbers

from stdask.bases.files import as_text, read_bases
from stdask.bases.library import SHIPPED, shipped
from stdask.bases.outline import outline
from stdask.input.basis import SIZES
from stdask.job.small_system import converge
from stdask.parallel.executor import Threads
from stdask.pseudopotentials import spms
from stdask.pseudopotentials.formats import read_pseudopotential
from stdask.solvers.interface import Workshop
from stdask.solvers.kohn_sham.fitting.fit import fit_bases
from stdask.storage.files import replace_text

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "validation"))
from tables import MEV, write_row

# The partners of all other elements, and so of each other.
FIRST = ("H", "C", "N", "O", "Li")


def fit(symbols, sizes, threads=1):
    shipped.cache_clear()
    species = list(map(default_species, symbols))
    return fit_bases(species, sizes, Workshop(converge, Threads(threads), print, lambda _: None))


def default_species(symbol):
    return read_pseudopotential(spms.files()[symbol], symbol)


def outdated_sizes(symbol):
    def shells(basis):
        return basis and [(shell.degree, shell.radius) for shell in basis.shells]

    species = default_species(symbol)
    return [s for s in SIZES if shells(saved(s).get(symbol)) != shells(outline(species, s))]


def saved(size):
    return read_bases(path) if (path := SHIPPED / f"{size}.json").exists() else {}


def in_order(symbols):
    return sorted(symbols, key=atomic_numbers.get)


def save(fitted):
    for size, new in fitted.items():
        bases = saved(size) | new
        replace_text(SHIPPED / f"{size}.json", as_text(bases[symbol] for symbol in in_order(bases)))
    print("saved", *new, flush=True)


def write_table():
    tables = list(map(saved, SIZES))
    for symbol in in_order(tables[-1]):
        bases, row = [table[symbol] for table in tables], [symbol]
        row += [", ".join(bases[0].errors), ", ".join(basis.formula for basis in bases)]
        row += [", ".join(f"{MEV * error:.0f}" for error in fit.errors.values()) for fit in bases]
        write_row("elements", ["", "Tested in", "Shells", *(f"`{size}`" for size in SIZES)], row)


if __name__ == "__main__":
    wanted = [word for word in sys.argv[1:] if word != "--again"] or in_order(spms.files())
    sizes = {
        symbol: SIZES if "--again" in sys.argv else outdated_sizes(symbol) for symbol in wanted
    }
    wanted = [symbol for symbol in wanted if sizes[symbol]]
    cores = len(os.sched_getaffinity(0))
    if set(wanted) & set(FIRST):
        save(fit(FIRST, SIZES, cores))
    with ProcessPoolExecutor(cores) as pool:
        others = [symbol for symbol in wanted if symbol not in FIRST]
        for done in as_completed(pool.submit(fit, [symbol], sizes[symbol]) for symbol in others):
            save(done.result())
    write_table()
