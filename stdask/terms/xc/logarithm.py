"""ln and exp in plain arithmetic. A loop that calls the C library's cannot be vectorised."""

import math

import numpy as np

from stdask.compiled import compiled

_inlined = compiled(inline="always", fastmath=True, error_model="numpy")

_LN2 = math.log(2)
# A double has this many bits of mantissa, and its exponent is stored with this bias.
_MANTISSA, _BIAS = 52, 1023
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# The terms after which each series has reached double precision.
_LOG_TERMS, _EXP_TERMS = 10, 13


@_inlined
def log(x: float) -> float:
    """ln x for x > 0. With x = 2ᵏ m and m near 1, it is k ln 2 + 2 artanh((m − 1)/(m + 1))."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA
    m = np.int64(bits - (k << _MANTISSA)).view(np.float64)
    ratio, series = (m - 1) / (m + 1), 0.0
    for term in range(_LOG_TERMS - 1, -1, -1):
        series = series * (ratio * ratio) + 2 / (2 * term + 1)
    return float(np.float64(np.int32(k)) * _LN2 + ratio * series)


@_inlined
def exp(x: float) -> float:
    """eˣ for |x| < 700. With x = k ln 2 + r and r near 0, it is 2ᵏ times Taylor's series of eʳ."""
    k = np.floor(x / _LN2 + 0.5)
    rest, series = x - k * _LN2, 1.0
    for term in range(_EXP_TERMS, 0, -1):
        series = 1 + series * (rest / term)
    return float(series * np.int64((np.int64(np.int32(k)) + _BIAS) << _MANTISSA).view(np.float64))
