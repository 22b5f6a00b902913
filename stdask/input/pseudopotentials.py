"""The key system.pseudopotentials: the name of a table, a folder, or a file for each element."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator

from stdask.errors import InputError
from stdask.input.values import absolute_path, nearest, or_by_element, show

BEFORE_ERRATUM = {"alpha": 3.517, "core_radius": 0.492}
"""The parameters of sodium's pseudopotential in stdask 0.1.0, which runs begun with it keep."""
RETIRED_NAME = "before-erratum"
"""The name that results of stdask 0.1 store for `BEFORE_ERRATUM`. An input may not use it."""
_TABLES = ("spms", "builtin")

Source = str | Path | dict[str, float]


def _file_or_stored_sodium(value: object, info: ValidationInfo) -> Source:
    if isinstance(value, str | dict) and value in (BEFORE_ERRATUM, RETIRED_NAME):
        return value
    return absolute_path(value, info)


def _table_or_folder(
    value: object, by_element: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> str | Path | dict[str, Source]:
    if not isinstance(value, str | os.PathLike):
        return by_element(value)
    if isinstance(value, str) and value.strip().lower() in _TABLES:
        return value.strip().lower()
    folder = absolute_path(value, info)
    if folder.is_dir():
        return folder
    if folder.exists():
        raise InputError(f"is a file; name its element, as in {{ Al = {show(str(value))} }}")
    guess = nearest(str(value).lower(), _TABLES)
    hint = f"; did you mean {guess!r}?" if guess else ""
    raise InputError(
        f'must be "spms", "builtin", a folder or a table such as {{ Al = ... }}, but there is no '
        f"folder {folder}{hint}"
    )


Pseudopotentials = Annotated[
    str | Path | dict[str, Source],
    or_by_element(_file_or_stored_sodium),
    WrapValidator(_table_or_folder),
]
