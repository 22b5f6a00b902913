"""Many numbers as text, some twenty times faster than Python formats them."""

import math

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled

_DIGITS = 9
_WIDTH = _DIGITS + 7
_POWERS = 10.0 ** np.arange(-100, 120)
_SPACE, _NEWLINE, _PLUS, _MINUS, _POINT, _ZERO, _E = b" \n+-.0E"


def number_lines(rows: Array, per_line: int) -> bytes:
    """Each number as " %15.8E", with `per_line` numbers on a line. Each row starts a new line."""
    rows = np.ascontiguousarray(rows, dtype=float)
    text = np.empty(rows.size * _WIDTH + len(rows) * -(-rows.shape[1] // per_line), np.uint8)
    _format(rows, per_line, text)
    return text.tobytes()


@compiled()
def _format(rows: Array, per_line: int, text: Array) -> None:
    at = 0
    for row in rows:
        for column, value in enumerate(row):
            size, exponent, digits = min(abs(value), 9e99), 0, 0
            if size >= 1e-99:
                exponent = math.floor(math.log10(size))
                digits = round(size * _POWERS[99 + _DIGITS - exponent])
                if digits >= 10**_DIGITS:
                    exponent, digits = exponent + 1, round(digits / 10)
            text[at], text[at + 1] = _SPACE, _MINUS if value < 0 else _SPACE
            for place in range(at + _DIGITS + 2, at + 3, -1):
                digits, digit = divmod(digits, 10)
                text[place] = _ZERO + digit
            text[at + 2], text[at + 3] = _ZERO + digits, _POINT
            at += _WIDTH
            text[at - 4], text[at - 3] = _E, _MINUS if exponent < 0 else _PLUS
            text[at - 2], text[at - 1] = _ZERO + abs(exponent) // 10, _ZERO + abs(exponent) % 10
            if (column + 1) % per_line == 0 or column + 1 == len(row):
                text[at] = _NEWLINE
                at += 1
