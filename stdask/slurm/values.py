"""Values in Slurm's own spelling, and text that is safe in a batch script."""

import math
import re
import shlex
import unicodedata
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator

from stdask.errors import InputError
from stdask.input.values import show

_TIME_FORMS = (
    r"(?P<minutes>\d+)(?::(?P<seconds>\d+))?",
    r"(?P<hours>\d+):(?P<minutes>\d+):(?P<seconds>\d+)",
    r"(?P<days>\d+)-(?P<hours>\d+)(?::(?P<minutes>\d+)(?::(?P<seconds>\d+))?)?",
)
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
_LONGEST = 365 * 86400  # seconds


def one_line(text: str) -> str:
    """Refuse line breaks and control characters, which no quoting makes safe in a directive."""
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in text):
        raise InputError(
            f"{text!r} has a line break or another character that a batch script cannot hold"
        )
    return text


def shell_words(*words: str | Path) -> str:
    return shlex.join(one_line(str(word)) for word in words)


def clock(seconds: float) -> str:
    """A duration as Slurm writes it."""
    minutes, seconds = divmod(math.ceil(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    return f"{f'{days}-' if days else ''}{hours:02}:{minutes:02}:{seconds:02}"


def parse_duration(value: object) -> int:
    """A duration in seconds, from any form that `sbatch --time` takes."""
    for form in _TIME_FORMS:
        if match := re.fullmatch(form, str(value).strip()[:40], re.ASCII):
            seconds = sum(int(n) * _SECONDS[unit] for unit, n in match.groupdict("0").items())
            if 0 < seconds <= _LONGEST:
                return seconds
    raise InputError(
        f'must be a time of up to a year, as minutes, "HH:MM:SS" or "DAYS-HH:MM:SS", '
        f"not {show(value)}"
    )


def parse_size(value: object) -> int:
    """A size in bytes, from text such as "240G". Units are powers of 1024, as in Slurm.

    The unit is required, since Slurm and Dask read a bare number differently.
    """
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) *([MGT])(?:I?B)?", str(value).strip().upper())
    size = int(float(match[1]) * 1024 ** (2 + "MGT".index(match[2]))) if match else 0
    if size < 1024**2:
        raise InputError(f'must be a size such as "240G", not {show(value)}')
    return size


def _line(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"must be text, not {show(value)}")
    return one_line(value).strip()


def _name(value: object) -> str:
    name = _line(str(value) if type(value) is int else value)  # Accounts are often numbers.
    if not re.fullmatch(r"\w[\w.,:@+/-]*", name):
        raise InputError(f"must be a name of letters, digits and _.,:@+/-, not {show(value)}")
    return name


Duration = Annotated[int, BeforeValidator(parse_duration)]  # in seconds
MemorySize = Annotated[int, BeforeValidator(parse_size)]  # in bytes
Line = Annotated[str, BeforeValidator(_line)]
Name = Annotated[str, BeforeValidator(_name)]
