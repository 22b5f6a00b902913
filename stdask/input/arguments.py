"""Checks on the numbers that users pass straight to this package's functions."""

import numpy as np
from numpy.typing import ArrayLike

from stdask.arrays import Array
from stdask.errors import InputError


def real_array(value: ArrayLike, name: str) -> Array:
    """`value` as an array of doubles. Anything but finite real numbers is refused."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "iufO":
            raise TypeError(f"found {array.dtype}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity")
    return array


def real_number(value: float, name: str) -> float:
    array = real_array(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    return float(array)
