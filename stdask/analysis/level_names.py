"""The names of single levels: homo, homo-1, lumo, lumo+2."""

import re
from typing import NamedTuple

from stdask.errors import InputError

_NAME = re.compile(r"homo(?:-(\d{1,6}))?|lumo(?:\+(\d{1,6}))?")
# All levels below the one that is named must be solved for too, at a cost cubic in their number.
_HIGHEST_EMPTY = 500


class LevelName(NamedTuple):
    """A level's name: `offset` places below the HOMO if it is filled, else above the LUMO."""

    is_filled: bool
    offset: int

    @classmethod
    def of(cls, text: str) -> "LevelName":
        if not (match := _NAME.fullmatch(text.strip().lower().replace("−", "-"))):
            raise InputError(f"{text!r} names no level; write homo, homo-1, lumo, lumo+1 and so on")
        name = cls(match[0].startswith("homo"), int(match[1] or match[2] or 0))
        if not name.is_filled and name.offset > _HIGHEST_EMPTY:
            raise InputError(f"{name}: single levels reach only to lumo+{_HIGHEST_EMPTY}")
        return name

    def __str__(self) -> str:
        name, sign = ("homo", "-") if self.is_filled else ("lumo", "+")
        return f"{name}{sign}{self.offset}" if self.offset else name
