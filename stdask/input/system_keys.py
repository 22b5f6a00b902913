"""The keys of [system] that take several forms: structure, format, elements and moments."""

import os
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator, TypeAdapter, ValidationInfo

from stdask.errors import InputError
from stdask.input.values import BY_ELEMENT, Number, absolute_path, show, without_numpy

_FOR_ALL = TypeAdapter(Number)
_BY_ATOM = TypeAdapter(tuple[Number, ...])
_BY_ELEMENT = TypeAdapter(Annotated[dict[str, Number], BY_ELEMENT])


def path_or_atoms(value: object, info: ValidationInfo) -> object:
    if isinstance(value, str | os.PathLike):
        return absolute_path(value, info)
    import ase

    if not isinstance(value, ase.Atoms):
        raise InputError(f"must be the path of a file or an ase.Atoms, not {show(value)}")
    atoms = value.copy()
    # A copy has no calculator, whose results may be all that tells of a magnetic order.
    if (moments := getattr(value.calc, "results", {}).get("magmoms")) is not None:
        atoms.arrays["magmoms"] = moments.copy()
    return atoms


def format_name(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f'must be the name of a format, such as "lammps-data", not {show(value)}')
    return value.strip().lower().lstrip(".")


def elements_by_label(value: object) -> dict[str, str]:
    """A table from types or labels to elements, or a list for the types 1, 2 and so on."""
    from ase.data import chemical_symbols

    value = without_numpy(value)
    if isinstance(value, list | tuple):
        value = dict(enumerate(value, start=1))
    if not isinstance(value, Mapping):
        raise InputError(
            f'must be a table such as {{ 1 = "Al", OW = "O" }} or a list, not {show(value)}'
        )
    elements = {}
    for label, element in value.items():
        symbol = element.strip().capitalize() if isinstance(element, str) else ""
        if symbol not in (*chemical_symbols[1:], "None"):
            raise InputError(f'{show(element)} is not the symbol of an element, nor "none"')
        elements[str(label).strip()] = "none" if symbol == "None" else symbol
    return elements


def _moments(value: Any) -> object:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return _BY_ELEMENT.validate_python(value)
    return (_BY_ATOM if isinstance(value, list | tuple) else _FOR_ALL).validate_python(value)


Moments = Annotated[float | tuple[float, ...] | dict[str, float], PlainValidator(_moments)]
"""A magnetic moment for all atoms, for each atom, or for each element."""
