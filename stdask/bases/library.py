"""Where fitted bases are kept: with the package for the default table, and else in a cache."""

import json
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from stdask.atomic_files import replacing
from stdask.bases.basis import Basis, fingerprint
from stdask.bases.files import as_text, check_orthonormal, from_document, read_bases
from stdask.errors import InputError
from stdask.pseudopotentials.species import Species

SHIPPED = Path(__file__).parent
"""The folder with a file for each size of basis, which workflows/bases/fit_table.py makes."""
# The version of the fit, in a cached file's name. Raise it when the fit improves.
_RECIPE = 2
# By size, the shells that came with stdask 0.1, for each element whose shells have changed since.
_FIRST_SHIPPED = SHIPPED.parent / "storage" / "released_bases.json"
# The bases that this process has fitted, in case its cache cannot be written.
_fitted_here: dict[Path, Basis] = {}


def cache_folder() -> Path:
    if chosen := os.environ.get("STDASK_CACHE"):
        return Path(chosen).absolute() / "bases"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home, "stdask", "bases")


@cache
def shipped(name: str) -> dict[str, Basis]:
    """The bases of one size that come with stdask, by element."""
    return read_bases(SHIPPED / f"{name}.json")


def find(species: Species, name: str) -> Basis | None:
    """The fitted basis of this size, if there is one. A damaged file counts as missing."""
    path, wanted = _path(species.symbol, name, fingerprint(species)), fingerprint(species)
    for basis in (shipped(name).get(species.symbol), _fitted_here.get(path)):
        if basis and basis.pseudopotential == wanted:
            return basis
    with suppress(InputError):
        if (basis := read_bases(path).get(species.symbol)) and basis.pseudopotential == wanted:
            check_orthonormal(basis)
            return basis
    return None


def first_fitted(basis: Basis) -> Basis:
    """The basis that stdask 0.1 had in place of this one, or this one if that is not found."""
    document = json.loads(_FIRST_SHIPPED.read_text("utf-8")).get(basis.name)
    earlier = [from_document(document).get(basis.symbol)] if document else []
    with suppress(InputError):
        path = _path(basis.symbol, basis.name, basis.pseudopotential, recipe=1)
        earlier.append(read_bases(path).get(basis.symbol))
    return next((b for b in earlier if b and b.pseudopotential == basis.pseudopotential), basis)


def keep(basis: Basis) -> Path:
    """Write a basis into the cache, or raise OSError. Jobs that race need no lock."""
    path = _path(basis.symbol, basis.name, basis.pseudopotential)
    _fitted_here[path] = basis
    if not path.is_absolute():
        raise OSError("there is no home folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(as_text([basis]).encode())
    return path


def place_of(basis: Basis) -> str:
    """Where a run finds this basis, in words."""
    if shipped(basis.name).get(basis.symbol) is basis:
        return "with stdask, for its default table"
    path = _path(basis.symbol, basis.name, basis.pseudopotential)
    return str(path) if path.is_file() else "nowhere"


def _path(symbol: str, name: str, pseudopotential: str, recipe: int = _RECIPE) -> Path:
    checksum = pseudopotential.removeprefix("sha256:")[:16]
    return cache_folder() / f"{symbol}-{name}-{checksum}-{recipe}.json"
