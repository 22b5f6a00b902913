"""The key method.basis: plane waves, or atomic orbitals by their size or from a file."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator

from stdask.errors import InputError
from stdask.input.values import absolute_path, chosen_name, or_by_element

PLANE_WAVES = "plane-waves"
SIZES = ("dzp", "tzdp", "tzdpf")


def _name_or_file(value: object, info: ValidationInfo, names: tuple[str, ...]) -> str | Path:
    try:
        return chosen_name(value, names)
    except InputError as error:
        if not isinstance(value, str | os.PathLike) or not os.fspath(value).strip():
            raise
        path = absolute_path(value, info)
        # A word that has no extension and is no file is taken for a mistyped name.
        if path.suffix or path.exists():
            return path
        raise InputError(f"{error} (a file of `stdask basis` is allowed too)") from None


def _for_element(value: object, info: ValidationInfo) -> str | Path:
    return _name_or_file(value, info, SIZES)


def _for_all(
    value: object, by_element: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> str | Path | dict[str, str | Path]:
    if isinstance(value, dict):
        return by_element(value)
    return _name_or_file(value, info, (PLANE_WAVES, *SIZES))


BasisChoice = Annotated[
    str | Path | dict[str, str | Path], or_by_element(_for_element), WrapValidator(_for_all)
]
