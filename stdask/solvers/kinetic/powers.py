"""The one fractional power of φ that the Pauli energies need."""

import numpy as np

from stdask.arrays import Array
from stdask.terms.xc.cube_root import cube_roots

# Added to the density, so that its cube root and products with that fit in single precision.
_LEAST = 1e-30


def two_thirds(root: Array) -> Array:
    """|φ|^(2/3), for φ = √n."""
    density = np.square(root)
    density += _LEAST
    return cube_roots(density)
