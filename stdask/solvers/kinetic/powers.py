"""The one fractional power of φ that the Pauli energies need."""

import numpy as np

from stdask.arrays import Array
from stdask.terms.xc.cube_root import cube_roots

# Of the density: it keeps the root's argument, and products with it, within single precision.
_LEAST = 1e-30


def two_thirds(root: Array) -> Array:
    """|φ|^(2/3)."""
    density = np.square(root)
    density += _LEAST
    return cube_roots(density)
