"""A vectorised n^(1/3). Without AVX-512 NumPy has none, and its own takes most of an LDA's time."""

import numpy as np

from stdask.arrays import Array
from stdask.terms.xc.uniform_gas import fused_loop

# A float32's bits are nearly its logarithm, so this less a third of them is x^(−1/3), to 4%.
_INVERSE_ROOT_BITS = 0x54A21D2A
_NEWTON_STEPS = 4


def cube_roots(values: Array) -> Array:
    """The cube roots of values from 1e-37 to 1e37. A contiguous array is overwritten."""
    flat = values.reshape(-1)
    _cube_roots(flat)
    return flat.reshape(values.shape)


@fused_loop
def _cube_roots(values: Array) -> None:
    for index in range(len(values)):
        x = values[index]
        third = np.int32(np.float32(np.float32(x).view(np.int32)) * np.float32(1 / 3))
        inverse = np.float64(np.int32(_INVERSE_ROOT_BITS - third).view(np.float32))
        for _ in range(_NEWTON_STEPS):
            inverse += inverse * (1 - x * inverse * inverse * inverse) / 3
        values[index] = x * inverse * inverse
