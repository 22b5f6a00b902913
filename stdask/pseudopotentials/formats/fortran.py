"""Numbers as Fortran writes them."""

import re
from contextlib import suppress

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError

# Fortran drops the letter from an exponent of three digits: 1.0-100.
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}$)")
_LARGEST = 1e30
_LONGEST_TABLE = 500_000


def numbers(text: str, what: str) -> Array:
    """All the numbers in `text`, which may hold nothing else. `what` names it in an error."""
    words = text.split(maxsplit=_LONGEST_TABLE)
    if len(words) > _LONGEST_TABLE:
        raise InputError(f"{what} has more than the limit of {_LONGEST_TABLE:,} values")
    with suppress(ValueError):
        values = np.array(text.replace("D", "E").split(), dtype=float)
        if np.all(np.abs(values) < _LARGEST):
            return values
    return np.array([number(word, what) for word in words])


def number(word: str, what: str) -> float:
    try:
        value = float(word)
    except ValueError:
        try:
            value = float(_BARE_EXPONENT.sub("e", word).lower().replace("d", "e"))
        except ValueError:
            raise InputError(f"{what} holds {word[:30]!r}, which is not a number") from None
    if not abs(value) < _LARGEST:
        raise InputError(f"{what} holds {word[:30]!r}, which is not a finite, physical number")
    return value
