"""The key method.basis, resolved into a basis for each species."""

from collections.abc import Sequence
from pathlib import Path

from stdask.bases import library
from stdask.bases.basis import Basis, fingerprint
from stdask.bases.files import check_orthonormal, read_bases
from stdask.bases.outline import outline
from stdask.errors import InputError, located
from stdask.input.basis import BasisChoice
from stdask.pseudopotentials.species import Species


def choose_bases(choice: BasisChoice, species: Sequence[Species]) -> tuple[Basis, ...]:
    """A basis for each species. A basis that has not been fitted yet is an outline."""
    with located("method.basis"):
        return tuple(_basis(source_of(choice, ion.symbol), ion) for ion in species)


def source_of(choice: BasisChoice, symbol: str) -> str | Path:
    if not isinstance(choice, dict):
        return choice
    if symbol not in choice:
        raise InputError(f'has none for {symbol}; add such as {symbol} = "dzp"')
    return choice[symbol]


def _basis(source: str | Path, species: Species) -> Basis:
    if isinstance(source, str):
        return library.find(species, source) or outline(species, source)
    symbol, bases = species.symbol, read_bases(source)
    if symbol not in bases:
        raise InputError(
            f"{source}: is for {', '.join(bases) or 'no element'}, but not for {symbol}. Give each "
            f'element its own, as in basis = {{ {symbol} = "dzp", ... }}'
        )
    if bases[symbol].pseudopotential != fingerprint(species):
        raise InputError(
            f"{source}: was fitted to another pseudopotential of {symbol} than {species.source}. "
            f'Name a size, such as "dzp", to have one fitted to this'
        )
    with located(source):
        check_orthonormal(bases[symbol])
    return bases[symbol]
