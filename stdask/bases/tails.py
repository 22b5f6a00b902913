"""Wide shells that let an atom at a surface follow its electrons into the vacuum.

A work function depends on the density far beyond the last atoms, which a fit to energies hardly
sees. The shells need no fit: they only have to be smooth, and wider than the others.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from stdask.bases.basis import Basis, Shell, primitives
from stdask.bases.files import LONGEST_RADIUS
from stdask.system.elements import NONMETALS

# A tail reaches so many bohr beyond the other shells of its l. Longer tails give no better work
# functions, and an adsorbed molecule borrows more of them, and so binds too strongly.
_METAL_EXTENSION, _NONMETAL_EXTENSION = 3.0, 2.0
_POINTS = 1200
_DIGITS = 7


@lru_cache(maxsize=16)
def with_tail(basis: Basis) -> Basis:
    """The basis with one more p shell, and for a metal an s shell. An outline stays unfitted."""
    if basis.symbol in NONMETALS:
        extensions = {1: _NONMETAL_EXTENSION}
    else:
        extensions = {0: _METAL_EXTENSION, 1: _METAL_EXTENSION}
    tails = [_tail(basis, n, extensions[n]) for n in extensions if n in basis.degrees]
    shells = sorted([*basis.shells, *tails], key=lambda shell: shell.degree)
    return replace(basis, shells=tuple(shells), without_tail=basis)


def _tail(basis: Basis, degree: int, extension: float) -> Shell:
    """The smoothest function within its radius, made orthogonal to the basis's shells."""
    shells = [shell for shell in basis.shells if shell.degree == degree]
    radius = round(min(shells[0].radius + extension, LONGEST_RADIUS), 1)
    count = max(math.ceil(len(shells[0].coefficients) * radius / shells[0].radius), len(shells) + 1)
    if not basis.is_fitted:
        return Shell(degree, radius, np.zeros(count))
    radii = np.linspace(0, radius, _POINTS)
    functions = primitives(degree, radius, count, radii)
    weighted = functions * radii**2 * radii[1]
    metric, overlaps = weighted @ functions.T, weighted @ np.transpose([f(radii) for f in shells])
    expanded = np.linalg.solve(metric, overlaps)
    column = np.eye(count)[0] - expanded @ np.linalg.solve(overlaps.T @ expanded, overlaps[0])
    return Shell(degree, radius, (column / math.sqrt(column @ metric @ column)).round(_DIGITS))
