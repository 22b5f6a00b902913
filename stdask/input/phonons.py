"""The [phonons] table."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, PlainValidator, model_validator

from stdask.errors import InputError
from stdask.input.relax import AtomList
from stdask.input.tables import Table
from stdask.input.units import FORCE, NUMBER
from stdask.input.values import (
    BY_ELEMENT,
    POSITIVE,
    Count,
    FilePath,
    Flag,
    Length,
    entries,
    quantity,
    real,
    show,
)

Tensor = tuple[tuple[float, ...], ...]
"""The three rows of a Cartesian tensor."""

# The default displacement in bohr: phonopy's 0.01 Å.
_DISPLACEMENT = 0.0188972613
# The limits of a displacement in bohr: 0.001 Å drowns in the loop's error, and 0.2 Å is anharmonic.
_LEAST_DISPLACEMENT, _MOST_DISPLACEMENT = 0.00188, 0.378
# The default limit on the force in the undisplaced structure, in atomic units: 0.5 eV/Å.
_MAX_FORCE = 9.72345e-3


def _harmonic(displacement: float) -> float:
    if not _LEAST_DISPLACEMENT <= displacement <= _MOST_DISPLACEMENT:
        raise InputError(f"must be between 0.001 and 0.2 angstrom, not {displacement:g} bohr")
    return displacement


def _plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else value


def _tensor(value: object) -> Tensor:
    """A tensor from one number, its diagonal or its rows."""
    value = _plain(value)
    rows = [*map(_plain, value)] if isinstance(value, list | tuple) else [value] * 3
    lengths = [len(row) if isinstance(row, list | tuple) else None for row in rows]
    if lengths == [None] * 3:
        return _tensor([[rows[i] if i == j else 0 for j in range(3)] for i in range(3)])
    if lengths != [3] * 3:
        raise InputError(f"must be a number, 3 numbers or 3 rows of 3, not {show(value)}")
    return tuple(tuple(real(entry, NUMBER) for entry in row) for row in rows)  # type: ignore


def _tensors(value: object) -> dict[str, Tensor] | tuple[Tensor, ...]:
    value = _plain(value)
    if isinstance(value, Mapping):
        by_element = BY_ELEMENT.func(value)  # type: ignore[call-arg]
        return {symbol: _tensor(entry) for symbol, entry in by_element.items()}
    if not isinstance(value, list | tuple):
        raise InputError(f"must be a table by element or a list by atom, not {show(value)}")
    return tuple(map(_tensor, value))


class PhononSettings(Table):
    """[phonons]: which atoms `stdask phonons` displaces, in which supercell, and what it shows."""

    supercell: Annotated[tuple[Count, ...], entries(3, 3)] | None = None
    displacement: Annotated[Length, AfterValidator(_harmonic)] = _DISPLACEMENT
    symmetry: Flag = True
    fixed: AtomList | None = None
    max_force: Annotated[float, quantity(FORCE), POSITIVE] = _MAX_FORCE
    primitive: Flag = False
    path: str | None = None
    born_charges: (
        Annotated[dict[str, Tensor] | tuple[Tensor, ...], PlainValidator(_tensors)] | None
    ) = None
    permittivity: Annotated[Tensor, PlainValidator(_tensor)] | None = None
    born_file: FilePath | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.born_file and (self.born_charges or self.permittivity):
            raise InputError("give born_file, or born_charges and permittivity, not both")
        if (self.born_charges is None) != (self.permittivity is None):
            raise InputError("born_charges and permittivity need each other")
        return self
