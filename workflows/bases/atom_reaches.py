"""Print the table of stdask/structures/room.py: how far the electrons of each free atom reach.

    python atom_reaches.py

Plane waves wrap around an open box. By Herring's surface integral, an atom at the distance d from a
face then couples to its image by about π d n(d), for the atom's density n. The reach is the d at
which that is `ERROR_AT_REACH`. The atoms are spherical, with all electrons, in the LDA and without
spin or relativity. The table takes about half a minute.
"""

import textwrap

import numpy as np
from ase.data import chemical_symbols
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import eigh_tridiagonal

from stdask.structures.room import ERROR_AT_REACH

LAST_ELEMENT = 86
# Even steps in √r resolve both the nucleus and the tail.
ROOTS = np.linspace(0, np.sqrt(30), 701)
RADII, MIDPOINTS = ROOTS[1:-1] ** 2, (ROOTS[1:] + ROOTS[:-1]) / 2
WIDTHS, GAPS = np.diff(MIDPOINTS**2), np.diff(ROOTS**2)
# The l of each shell, in the order in which Madelung's rule fills them.
DEGREES = (0, 0, 1, 0, 1, 0, 2, 1, 0, 2, 1, 0, 3, 2, 1)


def occupations(number):
    """The electrons in each shell of the element with this atomic number, by angular momentum."""
    found = {}
    for degree in DEGREES:
        if electrons := min(number, 4 * degree + 2):
            found.setdefault(degree, []).append(electrons)
            number -= electrons
    return found


def density_in(potential, number):
    kinetic = (1 / GAPS[1:] + 1 / GAPS[:-1]) / (2 * WIDTHS)
    coupling = -1 / (2 * GAPS[1:-1] * np.sqrt(WIDTHS[1:] * WIDTHS[:-1]))
    in_cells = 0
    for degree, electrons in occupations(number).items():
        diagonal = kinetic + potential + degree * (degree + 1) / (2 * RADII**2)
        lowest = (0, len(electrons) - 1)
        _, vectors = eigh_tridiagonal(diagonal, coupling, select="i", select_range=lowest, tol=1e-8)
        in_cells += vectors**2 @ electrons
    return in_cells / (4 * np.pi * RADII**2 * WIDTHS)


def potential_of(density, number):
    within, moment = (
        cumulative_trapezoid(4 * np.pi * RADII**power * density, RADII, initial=0)
        for power in (2, 1)
    )
    # Wigner's correlation energy per electron is −0.44/(r_s + 7.8).
    sphere = np.cbrt(3 / (4 * np.pi * (density + 1e-30)))
    xc = -np.cbrt(3 / np.pi * density) - 0.44 * (4 / 3 * sphere + 7.8) / (sphere + 7.8) ** 2
    return (within - number) / RADII + moment[-1] - moment + xc


def reach(number):
    potential = -(1 + (number - 1) * np.exp(-RADII * np.cbrt(number))) / RADII
    for _ in range(50):
        density = density_in(potential, number)
        potential += 0.2 * (potential_of(density, number) - potential)
    return RADII[np.pi * RADII * density > ERROR_AT_REACH].max()


if __name__ == "__main__":
    entries = (f"{chemical_symbols[z]}:{reach(z):.1f}" for z in range(1, LAST_ELEMENT + 1))
    print(textwrap.fill(" ".join(entries), 96))
