"""Tables of input keys, and their faults in the user's words."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, PrivateAttr, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from stdask.errors import InputError
from stdask.input.values import nearest, show

_MOST_FAULTS_SHOWN = 10
_UNIT = re.compile(r"[\d.]\s*(?![eEdD][-+]?\d)[^\W\d]")


class Table(BaseModel):
    """A table whose keys may come in any letter case, and must all be known."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    _with_unit: frozenset[str] = PrivateAttr(frozenset())

    def __eq__(self, other: object) -> bool:
        """Tables are equal if their values are, in whatever units they were written."""
        return type(self) is type(other) and vars(self) == vars(other)

    def has_unit(self, key: str) -> bool:
        """Whether the input wrote a unit beside this key's number."""
        return key in self._with_unit

    @classmethod
    def input_keys(cls) -> list[str]:
        return [name for name, field in cls.model_fields.items() if not field.exclude]

    @model_validator(mode="wrap")
    @classmethod
    def _known_keys(cls, table: object, checked: Callable[[object], Self]) -> Self:
        if isinstance(table, cls):
            return checked(table)
        if not isinstance(table, Mapping):
            raise InputError(f"must be a table, not {show(table)}")
        result = {}
        for key, value in table.items():
            name = str(key).strip().lower()
            if name not in cls.input_keys():
                context = {"key": str(key), "known": cls.input_keys()}
                raise PydanticCustomError("unknown_key", "unknown key", context)
            if name in result:
                raise InputError(f"{name} is given twice")
            result[name] = value
        settings = checked(result)
        texts = {name: value for name, value in result.items() if isinstance(value, str)}
        settings._with_unit = frozenset(name for name, text in texts.items() if _UNIT.search(text))
        return settings


T = TypeVar("T", bound=Table)


def validate(schema: type[T], values: object, source: Path | None = None) -> T:
    """The values as a `schema`, or an InputError with one line for each fault.

    Paths are taken from the folder of `source`, or else from the working directory.
    """
    try:
        return schema.model_validate(values, context={"folder": source and source.parent})
    except ValidationError as error:
        faults = [_describe(fault, schema) for fault in error.errors()[:_MOST_FAULTS_SHOWN]]
    raise InputError("\n".join(f"{source}: {fault}" if source else fault for fault in faults))


def _describe(fault: Mapping[str, Any], schema: type[Table]) -> str:
    location, context = fault["loc"], fault.get("ctx", {})
    if fault["type"] == "unknown_key":
        location = (*location, context["key"])
        cause = f"unknown key; {_suggestion(context['key'].lower(), context['known'], schema)}"
    elif "error" in context:
        cause = str(context["error"])
    elif fault["type"] == "missing":
        cause = "is required"
    else:
        cause = f"{fault['msg'].replace('Input should', 'must')}, not {show(fault['input'])}"
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return f"{key.removeprefix('.')}: {cause}" if key else cause


def _suggestion(key: str, known: list[str], schema: type[Table]) -> str:
    homes = {  # A key of several tables is at home in the first.
        key: name
        for name, field in reversed(schema.model_fields.items())
        if isinstance(field.annotation, type) and issubclass(field.annotation, Table)
        for key in field.annotation.input_keys()
    }
    abbreviated = [name for name in known if len(key) > 2 and key in name]
    guess = (
        nearest(key, [*known, *homes], cutoff=0.8)
        or nearest(key, abbreviated, cutoff=0)
        or nearest(key, known)
        or nearest(key, homes, cutoff=0.7)
    )
    if guess is None:
        return f"the keys here are {', '.join(known)}"
    if guess in known:
        return f"did you mean {guess!r}?"
    if guess == key:
        return f"it belongs in [{homes[guess]}]"
    return f"did you mean {guess!r} in [{homes[guess]}]?"
