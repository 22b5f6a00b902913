"""The kinds of value that an input key can take.

Each is stricter than pydantic's own type where that would misread (true is not 1), and more
lenient where the meaning is plain (letter case, units, NumPy scalars).
"""

import difflib
import math
import numbers
import os
import reprlib
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    GetPydanticSchema,
    PlainValidator,
    ValidationInfo,
)

from stdask.errors import InputError, located
from stdask.input.limits import nucleus_width
from stdask.input.units import ELECTRIC_FIELD, ENERGY, LENGTH, NUMBER, Dimension, parse_quantity


def show(value: object) -> str:
    """A value as a message quotes it: short, and in TOML's spelling."""
    return str(value).lower() if isinstance(value, bool) else reprlib.repr(value)


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    matches = difflib.get_close_matches(word, list(known), n=1, cutoff=cutoff)
    return matches[0] if matches else None


def without_numpy(value: Any) -> Any:
    """A NumPy scalar or short array as its Python equivalent."""
    return value.tolist() if hasattr(value, "tolist") and getattr(value, "size", 0) < 100 else value


def real(value: object, dimension: Dimension) -> float:
    """A bare number, or a text with a unit, in atomic units. Infinity is allowed, but not NaN."""
    value = without_numpy(value)
    if isinstance(value, str):
        number = parse_quantity(value, dimension)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            raise InputError("is too large a number") from None
    else:
        raise InputError(f"must be {dimension.noun}, not {show(value)}")
    if math.isnan(number):
        raise InputError(f"must be {dimension.noun}, not NaN")
    return number


def quantity(dimension: Dimension) -> BeforeValidator:
    """The validator of a finite number, bare or with a unit of this dimension."""

    def finite(value: object) -> float:
        number = real(value, dimension)
        if math.isinf(number):
            raise InputError(f"must be finite, not {show(value)}")
        return number

    return BeforeValidator(finite)


def chosen_name(value: object, names: tuple[str, ...], remark: str = "") -> str:
    """One of these names, given in any letter case. A refusal ends with the `remark`."""
    name = value.strip().lower().replace("_", "-") if isinstance(value, str) else ""
    if name in names:
        return name
    guess = nearest(name, names)
    hint = f"; did you mean {guess!r}?" if guess else ""
    raise InputError(f"must be one of {', '.join(names)}, not {show(value)}{hint}{remark}")


def flag_choice(flag: str, value: str, names: tuple[str, ...]) -> str:
    """The one of `names` that `value` spells, in any case. A refusal begins with `flag`."""
    with located(flag):
        return chosen_name(value, names)


def choice(*names: str) -> BeforeValidator:
    return BeforeValidator(lambda value: chosen_name(value, names))


def entries(fewest: int, most: int) -> BeforeValidator:
    """The validator of a list's length."""

    def counted(value: object) -> object:
        value = without_numpy(value)
        if not isinstance(value, list | tuple) or not fewest <= len(value) <= most:
            count = fewest if fewest == most else f"{fewest} to {most}"
            raise InputError(f"must be a list of {count} entries, not {show(value)}")
        return value

    return BeforeValidator(counted)


def _integer(value: object) -> int:
    number = real(value, NUMBER)
    if abs(number) > 2**53:
        raise InputError("is too large a number")
    if not number.is_integer():
        raise InputError(f"must be a whole number, not {show(value)}")
    return int(number)


def _flag(value: object) -> bool:
    flag = without_numpy(value)
    if not isinstance(flag, bool):
        raise InputError(f"must be true or false, not {show(value)}")
    return flag


def _flag_or_auto(value: object) -> bool | None:
    if value is None or (isinstance(value, str) and value.strip().lower() == "auto"):
        return None
    if not isinstance(flag := without_numpy(value), bool):
        raise InputError(f'must be true, false or "auto", not {show(value)}')
    return flag


def expand_home(name: str | os.PathLike[str]) -> Path:
    # Path.expanduser raises on a plain file name such as ~draft.toml.
    return Path(os.path.expanduser(name))  # noqa: PTH111


def absolute_path(value: object, info: ValidationInfo) -> Path:
    """An absolute path. A relative one starts from the "folder" in pydantic's context."""
    name = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"must be the path of a file, not {show(value)}")
    if any(character < " " for character in name):
        raise InputError(f"{name!r} has a control character; write / for \\ in a path")
    folder = (info.context or {}).get("folder") or Path.cwd()
    try:
        return _as_on_disk(folder / expand_home(name))
    except (OSError, UnicodeError) as error:
        raise InputError(f"{show(name)} is not a usable path: {error}") from None


def _as_on_disk(path: Path) -> Path:
    """Find a file as Windows and macOS do: whatever its letter case and the form of its accents."""
    if path.exists() or not path.parent.is_dir():
        return path

    def folded(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    matches = [entry for entry in path.parent.iterdir() if folded(entry.name) == folded(path.name)]
    return matches[0] if len(matches) == 1 else path


def _by_element(table: object) -> dict[str, object]:
    from ase.data import chemical_symbols

    if not isinstance(table, Mapping):
        raise InputError(f"must be a table such as {{ Al = ... }}, not {show(table)}")
    result = {}
    for key, value in table.items():
        symbol = str(key).strip().capitalize()
        if symbol not in chemical_symbols[1:]:
            raise InputError(f"{show(key)} is not the symbol of an element")
        if symbol in result:
            raise InputError(f"{symbol} is given twice")
        result[symbol] = value
    return result


def _signed(value: float, zero_allowed: bool) -> float:
    if value < 0 or (value == 0 and not zero_allowed):
        raise InputError("must not be negative" if zero_allowed else "must be greater than zero")
    return value


POSITIVE = AfterValidator(partial(_signed, zero_allowed=False))
NOT_NEGATIVE = AfterValidator(partial(_signed, zero_allowed=True))
BY_ELEMENT = BeforeValidator(_by_element)


def or_by_element(of_element: Callable[..., object]) -> GetPydanticSchema:
    """The schema of a table by element, for a key whose other forms a `WrapValidator` takes.

    An error then names the element, and not a member of a union.
    """
    table = Annotated[dict[str, Annotated[object, PlainValidator(of_element)]], BY_ELEMENT]
    return GetPydanticSchema(lambda _, handler: handler(table))


Number = Annotated[float, quantity(NUMBER)]
Length = Annotated[float, quantity(LENGTH)]
NucleusWidth = Annotated[Length, POSITIVE, AfterValidator(nucleus_width)]
Energy = Annotated[float, quantity(ENERGY)]
FieldStrength = Annotated[float, quantity(ELECTRIC_FIELD)]
Integer = Annotated[int, BeforeValidator(_integer)]
Flag = Annotated[bool, BeforeValidator(_flag)]
FlagOrAuto = Annotated[bool | None, PlainValidator(_flag_or_auto)]
"""True, false, or None for "auto"."""
Count = Annotated[Integer, POSITIVE]
CountPerAxis = Annotated[tuple[Count, ...], entries(1, 3)]
FilePath = Annotated[Path, BeforeValidator(absolute_path)]
