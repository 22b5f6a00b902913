"""The values of the keys that say how a structure file is to be read."""

from collections.abc import Mapping

from stdask.errors import InputError
from stdask.input.values import show, without_numpy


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
